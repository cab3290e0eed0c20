"""The sections [within] and [probability], and the report on them."""

from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import affineflow as af
from affineflow.report import write_report
from affineflow.report.reports import findings_of
from affineflow.studies.files import StudyFileError, read_study

STUDY = """
version = 1
network.case = "case9"
farms = [{ name = "$north$", model = "fujian", bus = 4, forecast_speed_m_s = 9 }]
loads.share = 0.2
limits = { min_vm_pu = 0.9, max_vm_pu = 1.1, max_loading_percent = 68 }
"""


def read(folder, text):
    (folder / "study.toml").write_text(STUDY + text, encoding="utf-8")
    return read_study(folder / "study.toml")


def test_the_sections_are_the_arguments_of_their_functions(tmp_path):
    study = read(
        tmp_path,
        """
        within = { radius = 0.5, symbols = "load" }
        [probability]
        samples = 256
        seed = 3
        distributions.load = { name = "t", df = 5, scale = 0.9 }
        correlation_length_km = 2
        km_per_unit = 1
        correlated = "load"
        """,
    )
    assert study.kinds == ["power_flow", "probability"]
    ranges, odds = map(study.run, study.kinds)
    correlation = af.correlation_by_distance(study.net, study.inputs, length_km=2, km_per_unit=1, symbols="load")
    settings = {"samples": 256, "seed": 3, "distributions": {"load": stats.t(5, 0, 0.9)}, "correlation": correlation}
    pd.testing.assert_frame_equal(odds.points, af.run_probabilistic_pf(study.net, study.inputs, **settings).points)
    assert ranges.within == af.Ellipsoid(0.5, symbols=["load"])

    verdict = findings_of(study.net, ranges).verdict
    assert verdict.word == "Safe within the set" and "probability of at most 0.882." in " ".join(verdict.reasons)
    findings = findings_of(study.net, odds)
    assert findings.verdict.word == "Statistical" and findings.files["risk"]["probability"].is_monotonic_decreasing
    assert findings.files["risk"]["probability"].tolist() == odds.risk()["probability"].tolist() != []
    write_report(tmp_path / "report.html", study.net, odds)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") >= 3


def test_a_farms_symbols_are_correlated_whatever_its_own_forecast(tmp_path):
    model = Path(__file__).parents[3] / "cases" / "la-haute-borne" / "farm.json"
    (tmp_path / "study.toml").write_text(
        f"""
        version = 1
        network.case = "case9"
        farms = [{{ name = "a", model = "fujian", bus = 4 }}, {{ name = "b", model = "{model.as_posix()}", bus = 6 }}]
        limits = {{ min_vm_pu = 0.9, max_vm_pu = 1.1, max_loading_percent = 100 }}
        sweep.forecast_speed_m_s = 9
        within = {{ radius = 0.5, symbols = "forecast", correlation_length_km = 1e9, km_per_unit = 1 }}
        probability = {{ samples = 64, correlation_length_km = 1e9, km_per_unit = 1 }}
        """,
        encoding="utf-8",
    )
    result = read_study(tmp_path / "study.toml").run(workers=1)
    point = result.run(0).worst_case("sgen", 0, "p_mw", "max").point
    assert [point["a.forecast"], point["b.forecast"]] == pytest.approx([0.5, 0.5], abs=0.01)
    assert result.run_probabilistic(0).points.corr().at["a", "b"] > 0.7


def test_a_sweeps_report_leads_with_its_riskiest_scenario(tmp_path):
    study = read(tmp_path, "probability.samples = 64\nsweep.load_scale = [0.7, 1.5, 1.0]")
    findings = findings_of(study.net, result := study.run(workers=1))
    assert study.kinds == ["sweep"] and "highest with load level 1.5" in findings.verdict.reasons[0]
    assert findings.tables[1].frame["scenario"].tolist() == result.risk["probability"].nlargest(3).index.tolist()
    fan, histogram = (picture.draw().axes[0] for picture in findings.pictures[:2])
    row = result.expected.iloc[0]
    medians = [
        result.run_probabilistic(x).quantiles("line", "loading_percent", 0.5).at[row["index"], 0.5] for x in (0, 2, 1)
    ]
    assert fan.lines[0].get_ydata().tolist() == pytest.approx(medians, abs=0.5)
    assert sum(
        bar.get_height() for bar in histogram.patches if bar.get_x() >= 68 - 1e-9 and bar.get_zorder()
    ) == pytest.approx(row["probability"], abs=0.02)


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("within = { budget = 2, radius = 3 }", "within", "one of budget and radius"),
        ("within = { budget = 2, symbols = 'laod' }", "within", "Did you mean 'load'"),
        ("within = { budget = 2, correlation_length_km = 5, km_per_unit = 1 }", "within", "takes no correlation"),
        ("within.radius = -1", "within.radius", "Expected"),
        ("probability.km_per_unit = 1", "probability.km_per_unit", "no effect"),
        ("probability.samples = 100000000", "probability", "from 1 to 10,000,000"),
        ("probability.distributions.load.name = 'normal'", "probability.distributions.load", "'norm'"),
        ("probability.distributions.load.name = 'describe'", "probability.distributions.load", "Name a distribution"),
        ("probability.distributions.load = { name = 'norm', sd = 1 }", "probability.distributions.load", "loc, scale"),
        ("probability.distributions.load = { name = 'norm', scale = -1 }", "probability", "scale above 0"),
        ("probability.distributions.sun.load = { name = 'norm' }", "probability", "is named 'sun.load'"),
        ("probability.distributions.sun = { name = 'norm' }", "probability", "is named 'sun'"),
    ],
)
def test_mistakes_are_named_by_their_key(tmp_path, text, key, message):
    with pytest.raises(StudyFileError) as error:
        read(tmp_path, text)
    ((found_key, found),) = error.value.mistakes
    assert found_key == key and message in found
