"""Making a net's existing sgens uncertain in one call."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from pandas.api.types import is_list_like

from affineflow import validation
from affineflow.arithmetic import AffineForm
from affineflow.arithmetic.clipped import ERROR_BASES, RatedError
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Cell, Net, check_net, column_or
from affineflow.grid.loads import groups_of
from affineflow.grid.plants.placement import placements
from affineflow.wording import counted

RATING_COLUMNS = ("sn_mva", "max_p_mw", "p_mw")
MAX_SHOWN = 10


def chosen_sgens(net: Net, sgens: Iterable[int] | None) -> list[int]:
    """Return the given sgens, or all that are no farm."""
    farms = {farm.sgen: name for name, farm in placements(net, check_edits=False).items()}
    if sgens is None:
        return [sgen for sgen in net.sgen.index.tolist() if sgen not in farms]
    chosen: list[Any] = list(sgens) if is_list_like(sgens) else [sgens]
    if any(isinstance(sgen, bool) for sgen in chosen):
        raise InputError("sgens must be indices, and not a mask: give net.sgen.index[mask]")
    if unknown := [sgen for sgen in chosen if not isinstance(sgen, Hashable) or sgen not in net.sgen.index]:
        raise InputError(f"The net has no sgen {unknown[:MAX_SHOWN]}")
    for sgen in farms.keys() & chosen:
        raise InputError(f"Sgen {sgen} is the farm {farms[sgen]!r}, which has its own errors: leave it out")
    return [int(sgen) for sgen in dict.fromkeys(chosen)]


def first_few(sgens: list[int]) -> str:
    return f"{sgens[:MAX_SHOWN]}{' and more' * (len(sgens) > MAX_SHOWN)}"


def _ratings(net: Net, sgens: list[int]) -> dict[int, tuple[str, float]]:
    """Return the first of each sgen's rating columns that is positive and finite, with its value."""
    table, ratings = net.sgen.loc[sgens], {}
    try:
        columns = [column_or(table, column, math.nan).tolist() for column in RATING_COLUMNS]
    except (TypeError, ValueError) as error:
        raise InputError(f"The sgens' {', '.join(RATING_COLUMNS)} must be numbers: {error}") from error
    for sgen, *candidates in zip(sgens, *columns, strict=True):
        if candidates[0] < 0:
            raise InputError(f"The sn_mva of sgen {sgen} is {candidates[0]:g}, and a rating cannot be negative")
        if usable := [(name, x) for name, x in zip(RATING_COLUMNS, candidates, strict=True) if 0 < x < math.inf]:
            ratings[sgen] = usable[0]
    return ratings


def ratings_mw(net: Net, sgens: list[int]) -> dict[int, float]:
    """Return each sgen's rating, and warn of those that have none."""
    ratings = {sgen: rating_mw for sgen, (_, rating_mw) in _ratings(net, sgens).items()}
    if unrated := [sgen for sgen in sgens if sgen not in ratings]:
        warnings.warn(
            f"No error is put on {counted(len(unrated), 'sgen')} without a positive sn_mva, max_p_mw or p_mw to take "
            f"as the rating: {first_few(unrated)}.",
            ScopeWarning,
            stacklevel=3,
        )
    return ratings


def rated_by_output(net: Net, sgens: list[int]) -> list[int]:
    """Return those of the sgens that have only their p_mw as a rating."""
    return [sgen for sgen, (column, _) in _ratings(net, sgens).items() if column == "p_mw"]


def q_per_p(p_mw: float, q_mvar: float) -> float:
    """Return how much Q follows P. More Q than P is no power factor to keep, but a setpoint of its own."""
    return q_mvar / p_mw if 0 < abs(q_mvar) <= abs(p_mw) else 0.0


def uncertain_sgens(
    net: Net,
    share: float,
    *,
    by: str | Mapping[int, Hashable] = "sgen",
    of: str = "rated",
    sgens: Iterable[int] | None = None,
) -> dict[Cell, AffineForm]:
    """Return inputs that move sgens by ± `share` of their rating or output, each clipped to 0…its rating.

    The rating is `sn_mva`, else `max_p_mw`, else `p_mw`. The clipping holds in every scenario of a study, and rules out
    no point: a unit at zero stays there while the others of its group fall. Sgens of one group move together, with the
    symbol `<group>.sgen`. Q follows P at the power factor in the net, unless there is more Q than P.

    Args:
        net: A pandapower net.
        share: From 0 to 1, such as 0.15 for ±15 %.
        by: "sgen" (each alone), "all", a column of the sgen or bus table such as "type", or a group for each index.
        of: "rated" or "output".
        sgens: The rows of the sgen table that move. None moves all but the farms, which have their own errors.
    """
    check_net(net)
    share = validation.number(share, "The sgens' share, such as 0.15 for ±15 %,", 0, 1)
    validation.choice(of, "of", ERROR_BASES)
    ratings = ratings_mw(net, chosen_sgens(net, sgens))
    inputs: dict[Cell, AffineForm] = {}
    for sgen, group in groups_of(net, "sgen", by, list(ratings)).items():
        p_mw, q_mvar = (
            validation.number(net.sgen.at[sgen, column], f"The {column} of sgen {sgen}", -math.inf)
            for column in ("p_mw", "q_mvar")
        )
        error = RatedError(f"{group.replace('@', ' at ')}.sgen", share, of, ratings[sgen])
        inputs["sgen", sgen, "p_mw"] = power = error.around(p_mw)
        if ratio := q_per_p(p_mw, q_mvar):
            inputs["sgen", sgen, "q_mvar"] = power * ratio
    return inputs
