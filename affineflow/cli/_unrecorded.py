"""Recognising a run's files by their content, in a folder from before runs kept a record."""

import codecs
import csv
import re
from pathlib import Path

from affineflow.storage import read_json

# By a table's name, some columns that it has always had.
_COLUMNS = {
    # affineflow run
    "verdict": "study verdict verified summary",
    "(remedied_)?farms": "farm bus rated_mw forecast unit p_mw_min p_mw_max band",
    "(remedied_)?violations": "element index name column end limit value low high status",
    "(remedied_)?res_losses": "index p_mw_min p_mw_max q_mvar_min q_mvar_max",
    "(remedied_)?res_(line|trafo|switch|impedance|dcline|trafo3w)": r"name p_(from|hv)_mw_min p_(from|hv)_mw_max",
    "(remedied_)?res_[a-z_]+": "name p_mw_min p_mw_max",
    r"(remedied_)?impacts_\w+": "(bus|line|trafo|trafo3w) name nonlinear",
    "scenarios": "scenario status reason",
    "worst": "element index column low_scenario low_cause high_scenario high_cause",
    "ranges": "scenario element index column value low high status reason",
    "outages": "element index name status reason islanded_buses lost_load_mw",
    "outage_violations": "element index limit_element limit_index limit_column limit_end",
    "outage_witnesses": "element index symbol value",
    "hosting_capacity": "bus name capacity_mw status breaking_mw limit_element",
    "existing_violations": "element index column end status limit bound held_to",
    "remedy": "element index name column before after curtailed_mw",
    # affineflow fit
    "cleaning": "reason rows",
    "bins": "speed_m_s p_mw rows",
    "polynomials": "degree sse_kw2 r_squared rmse_kw",
    "completeness": "at_speed completeness conservativeness",
    "forecast_errors": "forecast_speed_m_s times bias_m_s scatter_m_s",
    "turbines": "turbine mean_speed_m_s wake_rate",
    r"backtest_\w+": "coverage",
    # affineflow compare
    "ranking": "method rmse_mw mae_mw table_rmse_percent",
    "best-curve": "wind_speed_m_s p_mw",
    "maker-split": "error mean_mw mae_mw rms_mw",
    # affineflow diagnose
    "energy": "theoretical_mwh delivered_mwh curtailed_mwh degraded_mwh",
    "episodes": "state start end mean_theta_percent",
    "daily": "day mean_theta_percent max_theta_percent",
    "theoretical-power": "theoretical_mw theta_percent state",
    "baselines": "method rmse_percent mae_percent rows",
    "conversions": "conversion rmse_percent mae_percent",
    "errors-by-time": "speed_spread_m_s turbine_curves_mw",
    "errors-by-speed": "from_speed_m_s cancel_percent reinforce_percent",
    "errors-by-trend": "from_speed_m_s farm_rising_rows farm_falling_rows",
    "errors-by-size": "turbines last_added grey_grade",
}
# By a picture's name, a table that is written with it.
_COMPANIONS = {
    "cleaning.png": "cleaning.csv",
    "bands.png": "cleaning.csv",
    "curves.png": "ranking.csv",
    "losses.png": "energy.csv",
    "errors.png": "conversions.csv",
}
_REPORT_MARKS = b"<h3>Study file</h3>", b'<h2 id="versions">', b"affineflow"
# Copying a folder gives its files times about this far apart.
_COPYING_S = 10.0
_START_BYTES = 2**20


def is_from_a_run(path: Path) -> bool:
    try:
        if path.name in _COMPANIONS:
            return b"Matplotlib" in _start(path) and is_from_a_run(path.with_name(_COMPANIONS[path.name]))
        if path.suffix == ".html":
            page = path.read_bytes()
            return all(mark in page for mark in _REPORT_MARKS)
        if path.suffix == ".json":
            return str(read_json(path)["format"]).startswith("affineflow.")
        return _has_a_runs_columns(path) and not _is_newer_than_the_verdict(path)
    except Exception:  # whatever keeps a file from being read, it is not one of these
        return False


def _has_a_runs_columns(path: Path) -> bool:
    wanted = next((columns for name, columns in _COLUMNS.items() if re.fullmatch(name, path.stem)), None)
    if wanted is None:
        return False
    headers = _headers(path)
    return all(any(re.fullmatch(column, header) for header in headers) for column in wanted.split())


def _is_newer_than_the_verdict(path: Path) -> bool:
    """The verdict is a run's last table, so a later one has been edited."""
    verdict = path.with_stem("verdict")
    return verdict.is_file() and path.stat().st_mtime > verdict.stat().st_mtime + _COPYING_S


def _headers(path: Path) -> list[str]:
    if path.suffix == ".parquet":
        from pyarrow import parquet

        return list(parquet.read_schema(path).names)
    if path.suffix == ".xlsx":
        import pandas as pd

        # A workbook with a further sheet is the user's work.
        (sheet,) = pd.read_excel(path, sheet_name=None, nrows=0).values()
        return [str(header) for header in sheet.columns]
    first_line = _start(path).removeprefix(codecs.BOM_UTF8).splitlines()[0]
    return next(csv.reader([first_line.decode("utf-8")]))


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)
