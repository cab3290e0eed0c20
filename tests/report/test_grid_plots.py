import copy
import html
import inspect
import io
from functools import partial

import matplotlib as mpl
import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from affineflow import load_result, report
from affineflow.errors import InputError, NotVerifiedWarning
from affineflow.grid import create_wind_farm, run_interval_pf, uncertain_loads
from affineflow.plants import fujian_farm
from affineflow.report import network
from affineflow.report.drawing import panels
from affineflow.studies import sweep

NAME = r"_$\nosuch$ <b>"


@pytest.fixture(scope="module")
def studied():
    net = pn.create_cigre_network_mv()
    create_wind_farm(net, 7, fujian_farm(NAME).scaled(9), 9.0)
    return net, run_interval_pf(net, numba=False)


def test_every_exported_name_exists():
    assert all(callable(getattr(report, name)) for name in report.__all__)


def test_bars_are_the_ranges_and_those_past_a_limit_stand_out(studied):
    net, result = studied
    axes = report.plot_voltage_bands(net, result, min_vm_pu=0.965).axes[0]
    bars = {group.get_label(): {round(bar.get_center()[0]): bar for bar in group} for group in axes.containers}
    assert list(bars["Beyond a limit"]) == result.res_bus.query("vm_pu_min < 0.965").index.tolist()
    bar = bars["Range"][7]
    ends = result.res_bus.loc[7, ["vm_pu_min", "vm_pu_max"]].tolist()
    assert [bar.get_y(), bar.get_y() + bar.get_height()] == pytest.approx(ends)


def test_stacks_add_up_to_all_impacts_however_many_causes_there_are(studied):
    result = run_interval_pf(studied[0], uncertain_loads(studied[0], 0.02), numba=False, refine=False)
    axes = report.plot_impacts(result, by="symbol").axes[0]
    tops = [bar.get_y() + bar.get_height() for bar in axes.containers[-1]]
    assert len(axes.containers) == 8
    assert tops == pytest.approx(result.impacts("bus", "vm_pu").abs().sum(axis=1).tolist())


def test_the_heat_map_holds_the_signed_impacts(studied):
    cells = report.plot_impact_map(studied[1], "line", "p_from_mw").axes[0].collections[0].get_array()
    assert np.array_equal(cells, studied[1].impacts("line", "p_from_mw").to_numpy().T)


@pytest.mark.parametrize("small_net", [0, 150])
def test_a_net_without_coordinates_is_laid_out(studied, monkeypatch, small_net):
    monkeypatch.setattr(network, "_SMALL_NET", small_net)
    net, result = copy.deepcopy(studied[0]), studied[1]
    net.bus["geo"] = None
    buses = report.plot_network(net, result).axes[0].collections[3]
    assert len(np.unique(np.round(buses.get_offsets(), 6), axis=0)) >= 12
    assert buses.get_array().tolist() == sorted(result.res_bus["vm_pu_max"] - result.res_bus["vm_pu_min"])


def test_names_are_drawn_as_written(studied):
    net, result = studied
    for figure in (
        report.plot_impacts(result, by="farm"),
        report.plot_impact_map(result),
        report.plot_network(net, result),
    ):
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(image := io.StringIO(), format="svg")
        assert html.escape(NAME) in image.getvalue()


def test_bands_over_time_show_a_gap_for_what_is_not_proven(studied):
    series = pd.DataFrame({NAME: [6, 7, np.nan, 9, 10]}, pd.date_range("2025-03-13", periods=5, freq="h"))
    result = sweep(studied[0], series=series, workers=1, numba=False)
    axes = report.plot_bands_over_time(studied[0], result, index=[7]).axes[0]
    before, after = (path.vertices[:, 1] for path in axes.collections[0].get_paths())
    table = result.table("bus", index=7)
    assert (before.min(), after.max()) == (table["low"][0], table["high"][4])
    assert "No proven range" in axes.get_legend_handles_labels()[1]


def test_an_unverified_result_is_not_drawn():
    net = pn.case9()
    net.load[["p_mw", "q_mvar"]] *= 2
    with pytest.warns(NotVerifiedWarning):
        result = run_interval_pf(net, uncertain_loads(net, 0.9, by="all"), refine=False, numba=False)
    with pytest.raises(InputError, match="not verified"):
        report.plot_voltage_bands(net, result)


def test_every_plot_takes_axes():
    plots = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]
    assert [plot for plot in plots if "ax" not in inspect.signature(plot).parameters] == []


def test_a_plot_draws_on_the_given_axes_alone(studied):
    net, result = studied
    figure = Figure()
    *given, spare = figure.subplots(5)
    plots = [partial(plot, net, result) for plot in (report.plot_voltage_bands, report.plot_network)]
    plots += [partial(plot, result) for plot in (report.plot_impacts, report.plot_impact_map)]
    assert all(plot(ax=ax) is figure and ax.has_data() for plot, ax in zip(plots, given, strict=True))
    assert not spare.has_data() and not figure.legends
    with pytest.raises(InputError, match="ax must be one matplotlib Axes"):
        report.plot_impacts(result, ax=figure)


def test_a_plot_of_several_panels_divides_one_axes():
    left, right = Figure().subplots(1, 2)
    place = left.get_position()
    _, (above, below) = panels(left, rows=2)
    assert above is left and above.get_position().y0 > below.get_position().y1
    assert Bbox.union([above.get_position(), below.get_position()]).bounds == pytest.approx(place.bounds)
    assert panels([left, right], rows=2)[1] == [left, right]


def test_an_opened_result_is_drawn_like_the_live_one(studied, tmp_path):
    studied[1].save(tmp_path / "saved.zip")
    live, opened = (report.plot_impact_map(x).axes[0] for x in (studied[1], load_result(tmp_path / "saved.zip")))
    assert [x.get_text() for x in opened.get_yticklabels()] == [x.get_text() for x in live.get_yticklabels()]
