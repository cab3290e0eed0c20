"""The options with which commands read measurement files."""

import csv
import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from affineflow.errors import InputError

if TYPE_CHECKING:
    from affineflow.measurements import Site


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="Reading", show_default=False)


Files = Annotated[
    list[Path],
    typer.Argument(help="SCADA, mast, forecast and turbine tables: CSV, TSV, Excel, Parquet, gzip or zip."),
]
ColumnOption = Annotated[
    list[str] | None,
    _option(
        "--column",
        "-c",
        metavar="NAME=HEADER",
        help="State a column: p_mw=P_avg, forecast_speed_m_s=nwp.csv:ws, or p_mw=WT* for one per turbine. Repeatable.",
    ),
]
PowerUnit = Annotated[
    list[str] | None,
    _option("--power-unit", metavar="UNIT", help="W, kW, MW, or % or pu of the rating. FILE=UNIT for one file."),
]
RatedMw = Annotated[
    float | None, _option("--rated-mw", help="Rating of one turbine, or of the plant if the files have no turbines.")
]
DayFirst = Annotated[bool | None, _option("--day-first/--month-first", help="How to read 01/02/2024.")]
Timezone = Annotated[
    list[str] | None,
    _option(
        "--timezone",
        metavar="ZONE",
        help="Zone of files that don't say theirs (else UTC): Europe/Berlin, +08:00. FILE=ZONE for one file.",
    ),
]
TimeFormat = Annotated[
    list[str] | None,
    _option(
        "--time-format",
        metavar="FORMAT",
        help="How times are written, if they are not recognised: '%d%m%Y %H%M'. FILE=FORMAT for one file.",
    ),
]
IgnoreOffsets = Annotated[
    bool,
    _option(
        "--ignore-offsets",
        help="Read the written clock without its UTC offsets. With --timezone, overrule a file's zone.",
    ),
]
Decimal = Annotated[str | None, _option("--decimal", metavar="MARK", help="The decimal mark, if 1.234 is ambiguous.")]
Missing = Annotated[
    list[str] | None, _option("--missing", metavar="VALUE", help="A word or number that marks a gap. Repeatable.")
]
StatusOption = Annotated[
    list[str] | None,
    _option(
        "--status",
        metavar="STATE=CODES",
        help="The status codes that mean running, curtailed, stopped or fault: fault=7,100..199. Repeatable.",
    ),
]


@dataclass(frozen=True)
class Reading:
    """How to read the files. Each field is an option of every command that `takes_reading`."""

    columns: ColumnOption = None
    power_unit: PowerUnit = None
    rated_mw: RatedMw = None
    day_first: DayFirst = None
    timezone: Timezone = None
    ignore_offsets: IgnoreOffsets = False
    decimal: Decimal = None
    missing: Missing = None
    time_format: TimeFormat = None
    status: StatusOption = None

    def site(self, files: list[Path]) -> "Site":
        """Read files, and tell on standard error how they were understood."""
        from affineflow.measurements import read_site

        with progress_bar() as progress:
            site = read_site(
                files,
                columns=_statements(self.columns or []),
                power_unit=_by_file(self.power_unit or []),
                rated_mw=self.rated_mw,
                day_first=self.day_first,
                timezone=_by_file(self.timezone or []),
                time_format=_by_file(self.time_format or []),
                ignore_offsets=self.ignore_offsets,
                decimal=self.decimal,
                missing_values=self.missing or (),
                status_codes=_codes_by_state(self.status) if self.status else None,
                progress=progress,
            )
        _tell(site)
        return site


def takes_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Reading` in place of the command's parameter `reading`."""
    signature, options = inspect.signature(command), inspect.signature(Reading).parameters

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        reading = Reading(**{name: given.pop(name) for name in options})
        command(**given, reading=reading)

    own = [parameter for name, parameter in signature.parameters.items() if name != "reading"]
    vars(gathered)["__signature__"] = signature.replace(parameters=[*own, *options.values()])
    return gathered


def _tell(site: "Site") -> None:
    previous = None
    for name, mapping in site.columns.items():
        typer.echo(f"{name}:" + " as above" * (mapping == previous), err=True)
        for column, header in mapping.items() if mapping != previous else ():
            headers = [header] if isinstance(header, str) else header
            typer.echo(f"  {column:26} {', '.join(headers[:5])}{', …' * (len(headers) > 5)}", err=True)
        previous = mapping
    for note in site.notes:
        typer.echo(f"Note: {note}", err=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a function that shows a task's name and share done, if standard error is a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    parts = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*parts, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=1.0)
        # A task that reaches its total stops its spinner for good, and the next one follows on the same bar.
        yield lambda name, share: bar.update(task, description=name, completed=min(share, 0.999))


@contextmanager
def steps_shown() -> Iterator[Callable[[str], None]]:
    """`progress_bar` for steps whose number is not known."""
    with progress_bar() as progress:
        yield lambda step: progress(step, 0.5)


def _statements(options: list[str]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for option in options:
        name, equals, header = option.partition("=")
        if not equals:
            raise InputError(f"--column takes NAME=HEADER, such as p_mw=P_avg, not {option!r}")
        columns.setdefault(name.strip(), []).extend([header] if header else [])
    return columns


def _codes_by_state(options: list[str]) -> dict[str, list[str]]:
    by_state: dict[str, list[str]] = {}
    for option in options:
        state, _, codes = option.partition("=")
        if not codes.strip():
            raise InputError(f"--status takes STATE=CODES, such as fault=7,100..199, not {option!r}")
        # As in a CSV file, a code with a comma goes in quotes.
        by_state.setdefault(state.strip(), []).extend(next(csv.reader(codes.splitlines(), skipinitialspace=True)))
    return by_state


def _by_file(options: list[str]) -> dict[str, str]:
    return {file or "*": value for file, _, value in (option.rpartition("=") for option in options)}
