"""What all opened results share: their net, their assumptions, and the refusal of what was not saved."""

import copy
import warnings
from functools import cache, cached_property
from typing import Any, ClassVar, NoReturn

import pandapower as pp
import pandas as pd

from affineflow.arithmetic import AffineForm
from affineflow.errors import InputError, ScopeWarning
from affineflow.grid.adapter import Net, working_copy
from affineflow.grid.results.saving import Content, write_result
from affineflow.grid.sets import Budget, Ellipsoid, UncertaintySet
from affineflow.storage import PathLike
from affineflow.studies.caveats import Caveat


def needs_live_result(_: object = None, advice: str = "Run the study again.") -> NoReturn:
    raise InputError(f"This needs the live result: an opened one has its tables, and solves nothing. {advice}")


#: An attribute that only the live result has. Whatever reaches for it is refused.
LIVE: Any = property(needs_live_result)


def answered(answer: Content) -> Any:
    """Give a saved answer again, with its warnings or its error."""
    if "error" in answer:
        raise InputError(answer["error"])
    for message in answer["warnings"]:
        warnings.warn(message, ScopeWarning, stacklevel=3)
    return answer["value"].copy()


def _set(document: Content | None) -> UncertaintySet | None:
    if document is None:
        return None
    if document["kind"] == "budget":
        return Budget(document["gamma"], document["symbols"])
    matrix = document["correlation"]
    correlation = matrix and pd.DataFrame(matrix["matrix"], matrix["names"], matrix["names"])
    return Ellipsoid(document["radius"], correlation, document["symbols"])


@cache
def _empty_net() -> Net:
    return pp.create_empty_network(add_stdtypes=False)


class Opened:
    """The base of each opened result. `FIELDS` has the attributes that the file holds as they are, with their types.

    Attributes:
        assumptions: What the result was computed from, by name: `inputs`, `options`, `within` and the study's settings.
        saved: When it was saved (`at`), and the versions of `affineflow` and `pandapower` that did so.
    """

    FIELDS: ClassVar[dict[str, Any]]
    assumptions: Content
    saved: Content
    _content: Content
    _text: str

    def __init__(self, content: Content) -> None:
        attributes, assumptions = {name: content["attributes"][name] for name in self.FIELDS}, content["assumptions"]
        for name, kind in self.FIELDS.items():
            if not isinstance(attributes[name], kind):
                raise TypeError(f"its {name} is a {type(attributes[name]).__name__}")
        if "caveats" in attributes:
            attributes["caveats"] = [Caveat(*caveat) for caveat in attributes["caveats"]]
        forms = {
            cell: AffineForm.from_dict(x) if isinstance(x, dict) else x for cell, x in assumptions["inputs"].items()
        }
        within = _set(assumptions["within"])
        attributes |= {"assumptions": assumptions | {"inputs": forms, "within": within}, "saved": content["saved"]}
        # One of the classes is frozen.
        vars(self).update(attributes, within=within, _content=content, _text=str(content["text"]))

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def _tables(self) -> Net:
        """The net without its objects."""
        net = copy.deepcopy(_empty_net())
        net.update({key: entry for key, entry in self._content["net"]["data"].items() if not key.startswith("_")})
        return net

    @cached_property
    def net(self) -> Net:
        """The net that was studied."""
        # The package of study files imports the studies.
        from affineflow.studies.files.networks.formats import net_from_text
        from affineflow.studies.files.networks.older_nets import upgrade

        net, text = working_copy(self._tables), self._content["net"]["objects"]
        for key, entry in net_from_text(text).items() if text else ():
            if key in self._content["net"]["data"]:
                is_part = isinstance(entry, pd.DataFrame) and isinstance(net[key], pd.DataFrame) and len(entry)
                for name, column in entry.items() if is_part else ():
                    net[key][name] = column.to_numpy()
            elif key not in net and not key.startswith("_"):
                net[key] = entry
        if net.get("format_version") != pp.__format_version__:
            upgrade(net)
        return net

    def save(self, path: PathLike, **choices: Any) -> None:
        """Write all that was opened to another file.

        Args:
            path: The file to write or replace.
            **choices: Those of the live result, which are refused.
        """
        if choices:
            needs_live_result(advice=f"It is saved again as it is: leave out {', '.join(choices)}.")
        write_result(path, self._content)
