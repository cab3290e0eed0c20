"""From any kind of result to its findings and its page."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from affineflow.arithmetic import label_of
from affineflow.errors import InputError
from affineflow.grid import IntervalResult, ProbabilisticResult, wind_farms
from affineflow.grid.adapter import Net, check_net
from affineflow.grid.net_limits import CHECKS
from affineflow.grid.plants.placement import placements
from affineflow.plants import describe_coverage
from affineflow.report.decisions import hosting_findings, remedy_findings
from affineflow.report.findings import Conclusion, Findings
from affineflow.report.outages import contingency_findings
from affineflow.report.page import write_page
from affineflow.report.risks import probability_findings, with_risks
from affineflow.report.single import single_findings
from affineflow.report.sweeps import sweep_findings
from affineflow.storage import PathLike
from affineflow.studies import ContingencyResult, HostingResult, RemedyResult, Result, SweepResult
from affineflow.studies.caveats import caveats_of, set_caveats
from affineflow.wording import counted

_CHOSEN = "for the chosen causes"


def write_report(
    path: PathLike,
    net: Net,
    result: Result | Sequence[Result],
    *,
    title: str = "Grid study",
    inputs: Mapping[str, object] | None = None,
) -> None:
    """Write one offline HTML page on a result or several, which opens with their verdicts.

    Args:
        path: The file to write or replace.
        net: The pandapower network that was studied. One power flow is held against its limits, and a study against
            those that it ran with.
        result: The result of a power flow or a study, or a list of them.
        title: The page's title.
        inputs: Further facts, by name, to list with the network's own. None adds none.
    """
    check_net(net)
    sections = [findings_of(net, one) for one in (result if isinstance(result, list | tuple) and result else [result])]
    write_page(path, str(title), sections, facts_of(net) | dict(inputs or {}), scope=scope_of(net))


def findings_of(net: Net, result: object, confirm: bool = True, only: Sequence[str] | None = None) -> Findings:
    """A study is shown with the net and the limits that it ran on, and one power flow with those of `net`."""
    match result:
        case IntervalResult():
            _require_same_elements(net, result)
            findings = single_findings(net, result, confirm)
        case ProbabilisticResult():
            _require_same_elements(net, result.proven)
            findings = probability_findings(net, result)
        case SweepResult():
            findings = sweep_findings(result.net, result)
            if result.samples:
                findings = with_risks(findings, result.net, result)
        case ContingencyResult():
            findings = contingency_findings(result.net, result)
        case HostingResult():
            findings = hosting_findings(result.net, result)
        case RemedyResult():
            findings = remedy_findings(result)
        case _:
            raise InputError(f"A report is on the result of a power flow or a study, not on a {type(result).__name__}")
    verdict = findings.verdict
    if isinstance(result, IntervalResult | ProbabilisticResult):
        caveats = caveats_of(net) + set_caveats(getattr(result, "within", None))
    else:
        caveats = result.caveats
    for caveat in caveats:
        verdict = verdict.only_if(*caveat)
    if isinstance(result, ProbabilisticResult):
        return replace(findings, verdict=verdict)
    if only:
        verdict = verdict.only_if(_CHOSEN, f"Only {', '.join(only)} may vary. Nothing is proven of the other causes.")
    elif isinstance(result, IntervalResult):
        verdict = _with_idle_causes(verdict, net, result)
    return replace(findings, verdict=verdict)


def _require_same_elements(net: Net, result: IntervalResult) -> None:
    if not all(result.table(x, column).index.equals(net[x].index) for x, column, _ in CHECKS):
        raise InputError("The result is not of this network: their buses or branches differ")


def _with_idle_causes(verdict: Conclusion, net: Net, result: IntervalResult) -> Conclusion:
    """A run with `only` lacks symbols that the net's farms have."""
    ignored, active = {cell[:2] for cell in result.ignored_inputs}, set(map(label_of, result.symbols))
    idle = [
        label_of(symbol)
        for farm in placements(net).values()
        if ("sgen", farm.sgen) not in ignored and farm.power.interval[0] < farm.power.interval[1]
        for symbol, size in farm.power.coefficients.items()
        if size and label_of(symbol) not in active
    ]
    if idle:
        return verdict.only_if(_CHOSEN, f"Held at zero: {', '.join(dict.fromkeys(idle))}.")
    return verdict


def scope_of(net: Net) -> str:
    """Say how often the farms' outputs are within the bands for which the verdict is proven."""
    plants = wind_farms(net)["plant"]
    return f"The proof covers every output within the farms' bands. {describe_coverage(plants)}" * bool(len(plants))


def facts_of(net: Net) -> dict[str, object]:
    sizes = [counted(len(net.bus), "bus", "buses"), counted(len(net.line), "line")]
    sizes += [counted(len(net.trafo) + len(net.trafo3w), "transformer"), counted(len(net.load), "load")]
    facts: dict[str, object] = {"Network": f"{net.name}: " * bool(net.name) + ", ".join(sizes)}
    for name, farm in wind_farms(net).iterrows():
        facts[f"Farm {name}"] = f"At bus {farm['bus']}: {repr(farm['plant'])[1:-1]}"
    return facts
