"""The reasons that studies store, in a planner's words."""

import re
from functools import cached_property

from affineflow.grid import IntervalResult
from affineflow.grid.adapter import Inputs, Net
from affineflow.report.causes import CauseWords
from affineflow.report.elements import Names
from affineflow.report.headers import unit_of
from affineflow.studies.saved.opened import Opened
from affineflow.wording import capitalised

LIMIT_NAMES = {
    "min_vm_pu": "lower voltage limit",
    "max_vm_pu": "upper voltage limit",
    "max_loading_percent": "loading limit",
}
# Stores keep reasons as they were written, so their words change here and not at the source.
_PHRASES = {
    "Give min_vm_pu, max_vm_pu and max_loading_percent; an infinite one": "Give each a limit; an infinite one",
    "No limit or rating is given for": "The network lacks a rating or a value for",
    **{name: f"the {words}" for name, words in LIMIT_NAMES.items()},
    "vm_pu of": "the voltage at",
    "loading_percent of": "the loading of",
    "May also be passed": "May also be broken",
    "may pass its limit": "may break its limit",
    "as it is passed without": "as it is not kept without",
    "at the centre of the inputs": "at the forecast",
    "part of the box may": "some of the stated errors may",
    "nor for": "and for",
    "runpp": "a plain power flow",
}
_PARTS = re.compile(
    rf"\b(?:(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})\b"
    r"|The ranges pass (?P<more>[\d,]+ more limits?)"
    r"|(?P<element>bus|line|trafo3w|trafo|sgen|gen|ext_grid) (?P<index>\d+)\b(?!\.\w))"
)
_SOLVERS_REMARK = re.compile(r": Power Flow \w+ did not converge after \d+ iterations[.!]*")
_MEASURED = re.compile(r"\b((vm_pu|loading_percent) of \w+ \d+)( (?:breaks|may reach|reaches|by) .*?)(?=\.(?: |$))")


def _with_units(found: re.Match[str]) -> str:
    return found[1] + re.sub(r"\d(?:[\d.]|e[+-])*", rf"\g<0> {unit_of(found[2])}", found[3])


class Words:
    """The words for one net and its uncertain inputs."""

    def __init__(self, net: Net, inputs: Inputs | None = None) -> None:
        self.net, self.names, self._inputs = net, Names(net), inputs or {}

    @classmethod
    def of(cls, result: IntervalResult, net: Net = None) -> "Words":
        inputs = result.assumptions["inputs"] if isinstance(result, Opened) else result._problem.inputs.forms
        return cls(result._ranges.net if net is None else net, inputs)

    @cached_property
    def causes(self) -> CauseWords:
        return CauseWords(self.net, self.names, self._inputs)

    def plain(self, reason: str) -> str:
        """Return a reason with elements' names, quantities in words, and units."""
        return _PARTS.sub(self._part, _MEASURED.sub(_with_units, _SOLVERS_REMARK.sub(".", reason)))

    def _part(self, found: re.Match[str]) -> str:
        opens = found.start() == 0 or found.string.endswith(". ", 0, found.start())
        if found["element"]:
            return self.names.full(found["element"], int(found["index"]), opens)
        text = _PHRASES[found["phrase"]] if found["phrase"] else f"Not proven to hold either: {found['more']}"
        return capitalised(text) if opens else text
