"""Studies of a net with asymmetric loads, whose power flow is a balanced one."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import affineflow as af
from affineflow.errors import InputError, ScopeWarning
from affineflow.report.reports import findings_of
from affineflow.studies import hosting_capacity, n_minus_1, remedy, sweep
from tests.studies.nets import LIMITS, QUICK, WORK, feeder

pytestmark = pytest.mark.filterwarnings("ignore::affineflow.errors.ScopeWarning")

# Stored by a release that left asymmetric loads as they were, at the load levels 1 and 3.
UNSCALED_STORE = Path(__file__).parent / "samples" / "sweep-v1-asymmetric.sqlite"


@pytest.fixture
def net():
    net = feeder()
    pp.create_asymmetric_load(net, 3, 0.1, 0.2, 0.4, 0.05, 0.0, 0.1)
    return net


def test_the_load_level_scales_asymmetric_loads_and_their_errors(net):
    ranges = sweep(net, af.uncertain_loads(net, 0.1), load_scale=2, **LIMITS, **WORK).table("bus", index=3).loc[0]
    for level, vm_pu in ((2.0, ranges.value), (2.2, ranges.low), (1.8, ranges.high)):
        net.load["scaling"] = net.asymmetric_load["scaling"] = level
        pp.runpp(net, **QUICK)
        assert vm_pu == pytest.approx(net.res_bus.vm_pu[3], abs=5e-5)


def test_a_store_with_unscaled_asymmetric_loads_is_not_resumed(net, tmp_path):
    with pytest.raises(InputError, match="differs in its scaling of asymmetric loads"):
        sweep(net, load_scale=[1, 3], store=shutil.copy(UNSCALED_STORE, tmp_path), **LIMITS, **WORK)


def test_lost_load_counts_the_errors_of_asymmetric_loads(net):
    result = n_minus_1(net, af.uncertain_loads(net, 0.1), outages=[("line", 3)], max_lost_load_mw=1.3, **LIMITS, **WORK)
    assert (result.verdict, result.outages.reached[1]) == ("violated", pytest.approx(1.1 * 1.2))


@pytest.mark.parametrize("kind", ["sweep", "n_minus_1", "hosting_capacity", "remedy"])
def test_each_study_warns_once_and_says_balanced(net, kind):
    farm = af.fujian_farm("new").scaled(0.01)
    with ThreadPoolExecutor(1) as executor, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        arguments = {"run_control": True, **LIMITS, **QUICK}
        spread = {"executor": executor, "progress": False, **arguments}
        result = {
            "sweep": lambda: sweep(net, load_scale=np.array([1, 9]), **spread),
            "n_minus_1": lambda: n_minus_1(net, outages=[("line", 1)], **spread),
            "hosting_capacity": lambda: hosting_capacity(net, farm, 1, max_mw=0.01, **spread),
            "remedy": lambda: remedy(net, vm_pu={("ext_grid", 0): (1.0, 1.02)}, **arguments),
        }[kind]()
        verdict = findings_of(net, result).verdict
    scope = [warning for warning in caught if warning.category is ScopeWarning]
    assert [("balanced" in str(x.message), x.filename) for x in scope] == [(True, __file__), (False, __file__)]
    assert verdict.word.endswith("in a balanced flow") and "balanced" in repr(result)
