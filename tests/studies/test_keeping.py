"""The result of each study can be pickled and copied, and then stands alone."""

import copy
import gc
import pickle

import pandas as pd
import pytest

from affineflow.plants import fujian_farm
from affineflow.studies import hosting_capacity, n_minus_1, remedy, sweep
from tests.studies.nets import LIMITS, QUICK, WORK, windy_feeder

STUDIES = {
    "sweep": (lambda net: sweep(net, load_scale=[1, 99], **LIMITS, **WORK), lambda x: [x.table(), x.worst]),
    "n_minus_1": (lambda net: n_minus_1(net, outages=[("line", 0)], **LIMITS, **WORK), lambda x: [x.outages]),
    "hosting_capacity": (
        lambda net: hosting_capacity(net, farm=fujian_farm(), buses=[1], tolerance=0.5, **LIMITS, **WORK),
        lambda x: [x.capacity],
    ),
    "remedy": (lambda net: remedy(net, **LIMITS, **QUICK), lambda x: [x.actions, x.result.res_bus]),
}


@pytest.mark.parametrize("kind", STUDIES)
def test_a_result_outlives_its_original(kind):
    run, tables_of = STUDIES[kind]
    result = run(windy_feeder())
    pickled, copied = pickle.dumps(result), copy.deepcopy(result)
    expected = tables_of(result)
    del result
    gc.collect()
    for kept in (pickle.loads(pickled), copied):
        for table, original in zip(tables_of(kept), expected, strict=True):
            pd.testing.assert_frame_equal(table, original)


def test_a_pickled_sweep_needs_no_store(tmp_path):
    result = sweep(windy_feeder(), load_scale=[1, 2], store=tmp_path / "store", **WORK)
    pickled, expected = pickle.dumps(result), result.table()
    (tmp_path / "store").unlink()
    pd.testing.assert_frame_equal(pickle.loads(pickled).table(), expected)
