"""From any kind of result to its findings and its page."""

from collections.abc import Mapping, Sequence

from affineflow.errors import InputError
from affineflow.grid import IntervalResult, wind_farms
from affineflow.grid.pandapower_run import Net, check_net
from affineflow.plants import describe_coverage
from affineflow.report.decisions import contingency_findings, hosting_findings, remedy_findings
from affineflow.report.findings import Findings, counted
from affineflow.report.page import write_page
from affineflow.report.single import single_findings
from affineflow.report.sweeps import sweep_findings
from affineflow.storage import PathLike
from affineflow.studies import ContingencyResult, HostingResult, RemedyResult, SweepResult

Result = IntervalResult | SweepResult | ContingencyResult | HostingResult | RemedyResult


def write_report(
    path: PathLike,
    net: Net,
    result: Result | Sequence[Result],
    *,
    title: str = "Grid study",
    inputs: Mapping[str, object] | None = None,
) -> None:
    """Write one offline HTML page on a result or several, which opens with their verdicts.

    `net` is the network that was studied, and one power flow is held against its limits. `inputs` are further facts
    to list with the network's own.
    """
    check_net(net)
    sections = [findings_of(net, one) for one in (result if isinstance(result, list | tuple) else [result])]
    write_page(path, str(title), sections, facts_of(net) | dict(inputs or {}), scope=scope_of(net))


def findings_of(net: Net, result: object, confirm: bool = True) -> Findings:
    match result:
        case IntervalResult():
            if not result.table("bus", "vm_pu").index.equals(net.bus.index):
                raise InputError("The result is not of this network: their buses differ")
            return single_findings(net, result, confirm)
        case SweepResult():
            return sweep_findings(net, result)
        case ContingencyResult():
            return contingency_findings(net, result)
        case HostingResult():
            return hosting_findings(net, result)
        case RemedyResult():
            return remedy_findings(result)
    raise InputError(f"A report is on the result of a power flow or of a study, not on a {type(result).__name__}")


def scope_of(net: Net, only: Sequence[str] | None = None) -> str:
    """Say how often the farms' outputs are within the bands for which the verdict is proven."""
    if only:
        return f"Only {', '.join(only)} may vary here. The verdict says nothing of the other causes."
    plants = wind_farms(net)["plant"]
    return f"The proof covers every output within the farms' bands. {describe_coverage(plants)}" * bool(len(plants))


def facts_of(net: Net) -> dict[str, object]:
    sizes = [counted(len(net.bus), "bus", "buses"), counted(len(net.line), "line")]
    sizes += [counted(len(net.trafo) + len(net.trafo3w), "transformer"), counted(len(net.load), "load")]
    facts: dict[str, object] = {"Network": f"{net.name}: " * bool(net.name) + ", ".join(sizes)}
    for name, farm in wind_farms(net).iterrows():
        facts[f"Farm {name}"] = f"At bus {farm['bus']}: {repr(farm['plant'])[1:-1]}"
    return facts
