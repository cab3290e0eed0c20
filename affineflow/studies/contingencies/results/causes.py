"""Whether a violation is due to the outage, to the uncertainty, or to the forecast of the intact net."""

import math

from affineflow.grid.limits import FORECAST_ERROR, VIOLATED
from affineflow.grid.net_limits import EXCESS_UNITS
from affineflow.studies.contingencies.findings import Finding, Passed
from affineflow.studies.contingencies.results.lost_power import ROUNDING_MW

OUTAGE, FORECAST, UNCERTAINTY = "outage", "forecast", "uncertainty"
_SENTENCES = {
    OUTAGE: "The outage is the cause: a limit breaks at the forecast itself.",
    FORECAST: "The intact net breaks a limit at the forecast itself.",
}


def _forecast_value(passed: Passed) -> float:
    """Where no range is proven, the only witness that is tried is the forecast."""
    return passed.reached if math.isnan(passed.value) and math.isinf(passed.bound) else passed.value


def _breaks(value: float, passed: Passed) -> bool:
    error = FORECAST_ERROR * EXCESS_UNITS[passed.limit_column] if passed.limit_element != "net" else ROUNDING_MW
    return (value - passed.limit if passed.limit_end == "max" else passed.limit - value) > error


class Causes:
    """`intact` is the finding of the intact net at the same time."""

    def __init__(self, intact: Finding) -> None:
        self._before = {passed[:4]: _forecast_value(passed) for passed in intact.passed}

    def _at_the_forecast(self, passed: Passed) -> str | None:
        if not _breaks(_forecast_value(passed), passed):
            return None
        return FORECAST if _breaks(self._before.get(passed[:4], math.nan), passed) else OUTAGE

    def of_limit(self, passed: Passed) -> str:
        """Return what a limit's violation is due to, or "" if it is not known to be violated."""
        return (self._at_the_forecast(passed) or UNCERTAINTY) if passed.status == VIOLATED else ""

    def of_finding(self, finding: Finding) -> str:
        """Return the gravest of its limits' causes, and add that to its reason. Not each limit has a witness."""
        if finding.status != VIOLATED:
            return ""
        found = {self._at_the_forecast(passed) for passed in finding.passed}
        if (cause := next((x for x in (OUTAGE, FORECAST) if x in found), UNCERTAINTY)) != UNCERTAINTY:
            finding.reason += f" {_SENTENCES[cause]}"
        return cause
