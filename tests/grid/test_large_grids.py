"""What only a large grid sets off, regions and threads, made to act on a small one."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pandapower.networks as pn
import pandas as pd
import pytest

import affineflow as af
from affineflow.solver.linalg import factors, threads
from affineflow.solver.proof import fixed_point
from tests.grid.oracle import assert_encloses
from tests.studies.nets import QUICK, windy_feeder


@pytest.fixture(scope="module")
def study():
    net = pn.case57()
    loads = net.load.nlargest(6, "p_mw")["p_mw"]
    return net, {("load", i, "p_mw"): af.AffineForm(p, {f"zone {i % 2}": 0.1 * p}) for i, p in loads.items()}


@pytest.fixture
def pools(monkeypatch):
    """Cut all work into many tasks, and list the sizes of the pools of threads that are started."""
    sizes = []
    monkeypatch.setattr(factors, "TASK_WORK", 1)
    monkeypatch.setattr(threads, "PORTION_NUMBERS", 4)
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda size, _: sizes.append(size) or ThreadPoolExecutor(size))
    return sizes


def tables(result):
    return pd.concat([result.res_bus, result.res_line], axis=1)


def test_ranges_by_regions_hold_the_solutions_and_are_barely_wider(study, monkeypatch):
    whole = af.run_interval_pf(*study, refine=False).res_line
    monkeypatch.setattr(factors, "REGION_ROWS", 6)
    monkeypatch.setattr(fixed_point, "LEAST_LIGHT_WORK", 0)
    monkeypatch.setattr(fixed_point, "HEAVY_COLUMNS_PER_TERM", 0)
    result = af.run_interval_pf(*study, refine=False)
    assert_encloses(result, *study)
    widths = [(table.p_from_mw_max - table.p_from_mw_min).sum() for table in (result.res_line, whole)]
    assert 1 < widths[0] / widths[1] < 1.002


def test_the_ranges_do_not_depend_on_the_number_of_threads(study, pools, monkeypatch):
    found, running = [], threading.active_count()
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        found.append(tables(af.run_interval_pf(*study, refine=False)))
    pd.testing.assert_frame_equal(*found, check_exact=True)
    assert set(pools) == {3}
    assert threading.active_count() == running  # one that is left would keep studies from forking


def test_the_workers_of_a_study_start_no_threads(pools, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    af.sweep(windy_feeder(), load_scale=[0.9, 1.0], workers=1, **QUICK)
    with ThreadPoolExecutor(2) as executor:
        af.sweep(windy_feeder(), load_scale=[0.9, 1.0], executor=executor, **QUICK)
    assert pools == []
    af.run_interval_pf(windy_feeder(), **QUICK)
    assert pools


@pytest.mark.parametrize(("asked", "count"), [("2", 2), ("4,2", 4), ("64", 8), ("0", 5), ("many", 5), ("", 5)])
def test_the_environment_sets_the_number_of_threads(asked, count, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(5), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert threads.thread_count() == count
