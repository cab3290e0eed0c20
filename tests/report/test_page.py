import base64
import copy
import hashlib
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest

from affineflow.errors import InputError
from affineflow.grid import create_wind_farm, run_interval_pf
from affineflow.plants import fujian_farm
from affineflow.report import write_report
from affineflow.report.findings import Conclusion, Findings, Table, cells
from affineflow.report.narrow import WIDTH_IN
from affineflow.report.page import write_page
from affineflow.report.reports import findings_of
from affineflow.studies import hosting_capacity, n_minus_1, remedy, sweep

MARKUP, FORMULA, FARM = "<b>A&B</b>", "=1+1", "</script><i>$风$"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture
def browse(tmp_path):
    """Open a page in Chromium, and return what a script that acts as its reader returns."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")

    def opened(page, steps):
        script = f"onload = () => {{ document.body.dataset.seen = JSON.stringify((() => {{ {steps} }})()); }};"
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        text = page.read_text("utf-8").replace("script-src ", f"script-src 'sha256-{digest}' ", 1)
        (driven := tmp_path / "driven.html").write_text(text.replace("</body>", f"<script>{script}</script>"), "utf-8")
        as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
        dom = subprocess.run([*command, driven.as_uri()], capture_output=True, check=True, timeout=120).stdout.decode()
        return json.loads(html.unescape(re.search(r'data-seen="([^"]*)"', dom)[1]))

    return opened


@pytest.fixture(scope="module")
def net():
    net = pn.example_simple()
    net.bus["name"], net.line["name"], net.name = MARKUP, FORMULA, MARKUP
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    create_wind_farm(net, 6, fujian_farm(FARM).scaled(6), 9.0)
    return net


def test_a_page_of_every_study_opens_offline_with_names_as_text(net, browse, tmp_path):
    here = {"workers": 1, "numba": False}
    results = [
        run_interval_pf(net, numba=False),
        sweep(net, forecast_speed_m_s=[6, 9], columns={"bus": "vm_pu"}, **here),
        n_minus_1(net, outages=["line"], **here),
        hosting_capacity(net, fujian_farm("new"), [5], max_mw=0.5, **here),
        remedy(net, numba=False),
    ]
    write_report(page := tmp_path / "page.html", net, results, title=MARKUP, inputs={MARKUP: FORMULA})
    seen = browse(
        page,
        """const all = (query) => [...document.querySelectorAll(query)];
        return {
          opening: all("h1, .verdict").slice(0, 2).map((part) => part.firstChild.textContent),
          verdicts: all(".verdict small").map((part) => part.textContent),
          markup: all("b, i").length,
          cells: [...new Set(all("td, dd").map((cell) => cell.textContent))],
          drawn: all("img").map((image) => image.naturalWidth > 0),
          narrow: all("source").map((x) => parseFloat(atob(x.srcset.split(",")[1]).split('width="')[1])),
          fetched: performance.getEntriesByType("resource").length,
          overflows: document.documentElement.scrollWidth > innerWidth,
        };""",
    )
    assert seen["opening"] == [MARKUP, "Safe Interval power flow"]
    assert seen["verdicts"] == ["Interval power flow", "Sweep", "N-1", "Hosting capacity", "Remedy"]
    assert {f"{MARKUP} (bus 6)", f"Line 0 (named {FORMULA})", FORMULA, FARM, pd.__version__} <= set(seen["cells"])
    assert len(seen["drawn"]) > 12 and all(seen["drawn"])
    assert set(seen["narrow"]) == {round(72 * WIDTH_IN, 1)}
    assert (seen["markup"], seen["fetched"], seen["overflows"]) == (0, 0, False)


def test_a_table_of_9241_rows_sorts_filters_pages_and_prints(browse, tmp_path):
    values = np.random.default_rng(0).permutation(9241) - 100.0
    values[:2] = np.nan, np.inf
    table = Table("Buses", pd.DataFrame({"name": [f"Bus {bus}" for bus in range(9241)], "p_mw": values}))
    findings = Findings("Large", Conclusion("safe", ""), True, [], [table], {}, [])
    write_page(page := tmp_path / "page.html", "Large", [findings], {}, scope="")
    seen = browse(
        page,
        """const column = (at) => [...document.querySelectorAll("tbody tr")].map((row) => row.cells[at].textContent);
        const header = document.querySelectorAll("th button")[1], filter = document.querySelector("input"), seen = [];
        header.click(); seen.push(column(1));
        document.querySelectorAll(".controls button")[1].click(); seen.push(column(1));
        header.click(); seen.push(column(1));
        for (const wanted of ["bus  222", "50.000 bus"]) {
          filter.value = wanted; filter.dispatchEvent(new Event("input")); seen.push(column(0));
        }
        for (const event of ["beforeprint", "afterprint"]) {
          dispatchEvent(new Event(event)); seen.push(column(0).length);
        }
        return seen;""",
    )
    fifties = [f"Bus {(values == value).argmax()}" for value in (50, -50)]
    ordered = [f"{value:.3f}" for value in np.sort(values[2:])]
    assert seen == [ordered[:20], ordered[20:40], ["∞", *ordered[::-1][:19]], ["Bus 222"], fifties, 9241, 2]


def test_shown_ranges_are_rounded_outward():
    frame = pd.DataFrame({"vm_pu_min": [0.94999, 1.03 - 1e-13], "vm_pu_max": [1.05001, 1.03 + 1e-13]})
    assert cells(Table("", frame)) == [["0.9499", "1.0501"], ["1.0300", "1.0300"]]


def test_the_verdict_follows_the_limits(net):
    def verdict(limit, confirm=True):
        limited = copy.deepcopy(net)
        limited.bus.loc[6, "max_vm_pu"] = limit
        return findings_of(limited, run_interval_pf(limited, numba=False), confirm).verdict

    centre, high = run_interval_pf(net, numba=False).res_bus.loc[6, ["vm_pu", "vm_pu_max"]]
    assert verdict(high + 1e-4).status == "safe"
    assert verdict(np.nan).status == verdict(centre, confirm=False).status == "undecided"
    broken = verdict(centre)
    assert broken.status == "violated"
    assert f"{MARKUP} (bus 6)" in broken.reasons[0]
    assert f"More wind power than forecast at {FARM}" in broken.reasons[0]


def test_a_result_of_another_net_is_refused(net, tmp_path):
    with pytest.raises(InputError, match="not of this network"):
        write_report(tmp_path / "page.html", pn.case9(), run_interval_pf(net, numba=False))
    assert list(tmp_path.iterdir()) == []
