"""What `compare` and `diagnose` share: the maker's curve, the turbines' limits, and printing."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from affineflow.cli._reading import progress_bar
from affineflow.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from affineflow.curves import PiecewiseCurve
    from affineflow.measurements import Site

Maker = Annotated[
    Path | None,
    typer.Option(help="The maker's curve of one turbine: a table headed like 'wind speed (m/s)' and 'power (kW)'."),
]
RatedSpeed = Annotated[float | None, typer.Option(help="Estimated if not given.")]
CutOut = Annotated[float, typer.Option(help="The speed from which turbines stop.")]


def read_maker(path: Path | None, decimal: str | None) -> "PiecewiseCurve | None":
    from affineflow.measurements import read_power_curve

    if path is None:
        return None
    # --decimal is stated for the measurements, and a data sheet that settles its own mark may have the other.
    with suppress(InputError):
        return read_power_curve(path)
    return read_power_curve(path, decimal=decimal)


def common_rating(site: "Site") -> float | None:
    """Return the turbines' rating in MW, if a table gives one and the same for all that are measured."""
    if site.turbines is None or "rated_mw" not in site.turbines or "turbine" not in site.frame:
        return None
    ratings = site.turbines["rated_mw"].dropna().unique()
    return float(ratings[0]) if len(ratings) == 1 else None


@contextmanager
def steps(verb: str, count: int) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the name of each of `count` steps as it starts."""
    done = itertools.count()
    with progress_bar() as show_progress:
        yield lambda name: show_progress(f"{verb} {name}", next(done) / max(count, 1))


def show(title: str, table: "pd.DataFrame", digits: int = 2) -> None:
    text = table.to_string(index_names=False, na_rep="-", float_format=f"{{:.{digits}f}}".format)
    typer.echo(f"\n{title}\n{text}\n")


def tell(notes: Iterable[str], skipped: Mapping[str, str]) -> None:
    for note in notes:
        typer.echo(f"Note: {note}")
    for why in dict.fromkeys(skipped.values()):
        typer.echo(f"Skipped {', '.join(name for name in skipped if skipped[name] == why)}. {why}")


def tell_written(paths: list[Path]) -> None:
    typer.echo(f"Wrote to {paths[0].parent}: {', '.join(path.name for path in paths)}")
