import re

import pandas as pd
import pytest
from pandapower.toolbox import reindex_buses

import affineflow as af
from affineflow.notebook import SHOWN_ROWS, card
from tests.studies.nets import LIMITS, QUICK, WORK, feeder

NAME = "<b>$a$</b>"


def text_of(result):
    html = result._repr_html_()
    assert "<b>" not in html and "$a$" not in html and len(html) < 8000
    return " ".join(re.sub("<[^>]*>", " ", html).split())


def test_every_result_of_a_grid_shows_what_it_found():
    net = feeder()
    net.bus["name"] = net.line["name"] = NAME
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.9, 1.1, 20.0
    af.create_wind_farm(net, 3, af.fujian_farm(NAME).scaled(6), 9.0)
    result = af.run_interval_pf(net, **QUICK)
    assert "line 3 loading_percent max 20" in text_of(result)
    worst = result.worst_case("line", 3, "loading_percent", "max")
    assert f"{worst.value:.6g}" in text_of(worst) and ".forecast 0.9" in text_of(worst)
    assert "per_mw, at the operating point bus at bus 0" in text_of(result.sensitivities("bus", "vm_pu"))
    assert "Margin: 0 times" in text_of(result.margin())
    assert "line 3 loading_percent max 20 0.65" in text_of(af.run_probabilistic_pf(net, samples=64, **QUICK))
    swept = af.sweep(net, load_scale=[*[1] * SHOWN_ROWS, 1000], **LIMITS, **WORK)
    assert f"({SHOWN_ROWS} of {SHOWN_ROWS + 1} rows) scenario load_scale status reason 8 1000 failed" in text_of(swept)
    assert "cuts off buses" in text_of(af.n_minus_1(net, outages=[("line", 3)], **LIMITS, **WORK))
    assert "0.01 at max_mw" in text_of(
        af.hosting_capacity(net, af.fujian_farm("new"), 1, max_mw=0.01, **LIMITS, **WORK)
    )
    assert "RemedyResult: safe" in text_of(af.remedy(net, **LIMITS, **QUICK))


def test_a_safe_result_shows_its_widest_voltage_first_whatever_the_buses_are_numbered():
    reindex_buses(net := feeder(), {0: 40, 1: 7, 2: 0, 3: 12})
    result = af.run_interval_pf(net, af.uncertain_loads(net, 0.1, by="all"), **QUICK)
    assert "bus vm_pu vm_pu_min vm_pu_max 12 " in text_of(result)


@pytest.mark.parametrize("text", [NAME, "x" * 10_000])
def test_a_card_is_short_and_holds_only_text(text):
    html = card(f"A {text}", [text] * 100, text, pd.DataFrame({text: [text] * 1000}, pd.Index(range(1000), name=text)))
    assert "<b>" not in html and "$a$" not in html and len(html) < 8000
