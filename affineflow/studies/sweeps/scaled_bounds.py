"""Bounds that a sweep carries along with a profile, and that so take away one side of an input's error."""

from affineflow.arithmetic import AffineForm
from affineflow.grid.adapter import Inputs, Net
from affineflow.studies.caveats import Caveat
from affineflow.studies.sweeps.axes import Scenarios
from affineflow.wording import counted

# A bound is at the centre if it leaves less than this share of the error on its side.
NEAR_CENTRE = 0.1


def _lost_side(form: AffineForm, zero_stays: bool) -> str | None:
    if form.bounds is None or not any(form.coefficients.values()):
        return None
    low, high = form.bounds
    for side, bound, room in (("upward", high, high - form.center), ("downward", low, form.center - low)):
        if room < NEAR_CENTRE * form.radius and not (bound == 0 and zero_stays):
            return side
    return None


def bounds_caveats(net: Net, inputs: Inputs, scenarios: Scenarios) -> list[Caveat]:
    """Return one caveat for all inputs that a scenario moves and that have a bound at their centre, or none."""
    found = []
    for (element, index, column), form in inputs.items():
        if not isinstance(form, AffineForm) or not form.bounds:
            continue
        is_scaled = column.endswith(("mw", "mvar")) and net[element].at[index, column] != 0
        side = _lost_side(form, zero_stays=is_scaled)
        if side and scenarios.changes(element, net[element].index.get_loc(index), column):
            found.append((f"{column} of {element} {index}", form, side))
    if not found:
        return []
    name, form, side = found[0]
    others = f" The same holds for {counted(len(found) - 1, 'more input')}." if len(found) > 1 else ""
    reason = (
        f"The input on {name} has the bounds {form.bounds}, one of them at its centre {form.center:g}. The sweep moves "
        f"bounds with each scenario's value, so no scenario has the {side} error.{others} "
        "If the bound is a rating, leave it out."
    )
    return [Caveat("within the moved bounds", reason)]
