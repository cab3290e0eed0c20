"""A form as text."""

import re
from collections.abc import Mapping

from affineflow.arithmetic.symbols import label_of
from affineflow.errors import InputError

_SHOWN_SYMBOLS = 8
_SPECIFICATION = re.compile(r"(?P<align>.?[<>^])?(?P<flags>[-+ ]?z?#?)(?P<width>\d*)(?P<digits>.*)", re.DOTALL)


def terms(center: float, coefficients: Mapping[str, float]) -> str:
    """The centre and each symbol's term. Of many symbols, the weakest are summed up."""
    listed = list(coefficients.items())
    if len(listed) > _SHOWN_SYMBOLS:
        listed.sort(key=lambda term: -abs(term[1]))
    text = f"{center:g}"
    for name, value in listed[:_SHOWN_SYMBOLS]:
        text += f" {'-' if value < 0 else '+'} {abs(value):g}*{label_of(name)}"
    if hidden := listed[_SHOWN_SYMBOLS:]:
        text += f" +/- {sum(abs(value) for _, value in hidden):g} from {len(hidden)} more"
    return text


def formatted(center: float, radius: float, cut_to: tuple[float, float] | None, specification: str) -> str:
    """Each number in a float's format, and the whole padded to its width."""
    parts = _SPECIFICATION.fullmatch(specification)
    assert parts is not None
    signed, unsigned = parts["flags"] + parts["digits"], parts["digits"]
    try:
        text = f"{center:{signed}} +/- {radius:{unsigned}}"
        if cut_to:
            text += f" in [{cut_to[0]:{signed}}, {cut_to[1]:{signed}}]"
    except ValueError:
        raise InputError(f"A form takes a float's format, such as '.2f', not {specification!r}") from None
    return format(text, (parts["align"] or ">") + parts["width"].lstrip("0"))
