import json

import numpy as np
import pandapower as pp
import pytest

import affineflow as af
from affineflow.errors import InputError
from affineflow.studies import hosting_capacity, n_minus_1, remedy, sweep
from affineflow.studies.files import read_network
from tests.studies.nets import LIMITS, QUICK, feeder, windy_feeder


def hosting(net, **options):
    return hosting_capacity(net, farm=af.fujian_farm(), buses=[1], **options)


@pytest.mark.parametrize("study", [sweep, n_minus_1, hosting, remedy])
@pytest.mark.parametrize(("element", "column"), [("line", "length_km"), ("load", "p_mw")])
def test_every_study_names_bad_data_before_it_starts(study, element, column):
    net = windy_feeder()
    net[element].loc[2, column] = np.nan
    with pytest.raises(InputError, match=f"{column} of .*{element} 2"):
        study(net, **LIMITS, **QUICK)


def test_a_line_without_reactance_is_taken_where_runpp_solves_it():
    net = feeder()
    net.line.loc[2, "x_ohm_per_km"] = 0.0
    assert af.run_interval_pf(net, init="flat", **QUICK).verified


def test_a_state_emptied_in_a_json_file_is_not_read_as_false(tmp_path):
    document = json.loads(pp.to_json(feeder()))
    lines = json.loads(document["_object"]["line"]["_object"])
    lines["data"][2][lines["columns"].index("in_service")] = None
    document["_object"]["line"]["_object"] = json.dumps(lines)
    (tmp_path / "net.json").write_text(json.dumps(document), "utf-8")
    with pytest.raises(InputError, match="line 2"):
        af.run_interval_pf(read_network(tmp_path / "net.json"), **QUICK)
