"""A form that stops at two limits, exactly."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from affineflow.arithmetic import checks, stored, text
from affineflow.arithmetic.form import AffineForm, Interval
from affineflow.arithmetic.rounding import sum_above
from affineflow.errors import InputError

ERROR_BASES = ("rated", "output")


class RatedError(NamedTuple):
    """An error of ± `share` of a rating or `of` the output, which never leaves 0…`rated`.

    The form that it describes is `factor` times that output, plus `offset`.
    """

    symbol: str
    share: float
    of: str
    rated: float
    factor: float = 1.0
    offset: float = 0.0

    def around(self, output: float) -> ClippedForm:
        """Return the form for an output. One that is outside 0…`rated` already may only move towards that range."""
        size = self.share * (self.rated if self.of == "rated" else abs(output))
        limits = min(0.0, output), max(self.rated, output)
        form = ClippedForm(output, {self.symbol: size}, limits, rule=self._replace(factor=1.0, offset=0.0))
        scaled = form if self.factor == 1 else form._times(self.factor)
        return scaled._plus(self.offset) if self.offset else scaled


class ClippedForm(AffineForm):
    """clip(center + Σ coefficient·ε, *limits) ± rounding. Unlike `bounds`, the limits rule out no point.

    Adding a number, or multiplying or dividing by one, keeps it exact. Any other operation takes the plain form that
    encloses it, as `AffineForm.clip` does.

    Args:
        center: The value when every symbol is 0, before it is clipped.
        coefficients: Each symbol's coefficient, by name.
        limits: (low, high), both finite.
        rounding: A further error radius that belongs to no symbol.
        rule: How the form is made again around another output, as in each scenario of a sweep.
    """

    __slots__ = ("_enclosure", "_limits", "_rule")

    def __init__(
        self,
        center: float,
        coefficients: Mapping[str, float] | None,
        limits: Interval,
        *,
        rounding: float = 0.0,
        rule: RatedError | None = None,
    ) -> None:
        super().__init__(center, coefficients, rounding=rounding)
        self._limits, self._rule = checks.as_bounds(limits), rule
        for end in self._limits:
            checks.as_float(end, "A limit", [])
        self._enclosure: AffineForm | None = None

    @property
    def limits(self) -> Interval:
        """(low, high), at which the value stops."""
        return self._limits

    @property
    def rule(self) -> RatedError | None:
        """How the form follows another output, or None if it is only scaled with it."""
        return self._rule

    @property
    def interval(self) -> Interval:
        """(low, high), rounded outward and within `limits` but for `rounding`."""
        low, high = (min(max(end, self._limits[0]), self._limits[1]) for end in self._line().interval)
        return 0.0 - sum_above([-low, self._rounding]), sum_above([high, self._rounding])

    def _line(self) -> AffineForm:
        return AffineForm(self._center, self._coefficients)

    def _limited(self, value: Any) -> Any:
        low, high = self._limits
        return min(max(value, low), high) if isinstance(value, float) else value.clip(low, high)

    def _plain(self) -> AffineForm:
        # It is kept, so that every use of this form shares the new symbols.
        if self._enclosure is None:
            self._enclosure = self._line().clip(*self._limits) + AffineForm(0.0, rounding=self._rounding)
        return self._enclosure

    def _with_terms(self, coefficients: Mapping[str, float], rounding: float) -> ClippedForm:
        return ClippedForm(self._center, coefficients, self._limits, rounding=rounding)

    def _mapped(self, line: AffineForm, ends: list[AffineForm], rule: RatedError | None) -> ClippedForm:
        """Moving the line and the limits by their rounding moves the value by no more than the largest of those."""
        rounding = sum_above([line.rounding, max(end.rounding for end in ends)])
        low, high = sorted(end.center for end in ends)
        return ClippedForm(line.center, line.coefficients, (low, high), rounding=rounding, rule=rule)

    def _ends(self) -> list[AffineForm]:
        return [AffineForm(end, rounding=self._rounding) for end in self._limits]

    def _times(self, number: Any) -> ClippedForm:
        rule, factor = self._rule, float(number)
        line, ends = self._line() * number, [end * number for end in self._ends()]
        return self._mapped(
            line, ends, rule and rule._replace(factor=rule.factor * factor, offset=rule.offset * factor)
        )

    def _plus(self, number: Any) -> ClippedForm:
        rule = self._rule
        line, ends = self._line() + number, [end + number for end in self._ends()]
        return self._mapped(line, ends, rule and rule._replace(offset=rule.offset + float(number)))

    def __add__(self, other: AffineForm | float) -> AffineForm:
        return self._plus(other) if checks.is_number(other) else super().__add__(other)

    __radd__ = __add__

    def __sub__(self, other: AffineForm | float) -> AffineForm:
        return self._plus(-checks.exactly(other, "An operand")) if checks.is_number(other) else super().__sub__(other)

    def __rsub__(self, other: float) -> AffineForm:
        return -self + other if checks.is_number(other) else self._plain().__rsub__(other)

    def __mul__(self, other: AffineForm | float) -> AffineForm:
        return self._times(other) if checks.is_number(other) else super().__mul__(other)

    __rmul__ = __mul__

    def __truediv__(self, other: AffineForm | float) -> AffineForm:
        if checks.is_number(other) and other != 0:
            return self._times(Fraction(1) / checks.exactly(other, "An operand"))
        return super().__truediv__(other)

    def __neg__(self) -> AffineForm:
        return self._times(-1.0)

    def to_dict(self) -> dict[str, Any]:
        """Return a versioned document of plain values."""
        rule = self._rule and self._rule._asdict()
        return stored.clipped_document_of(self._center, self._coefficients, self._limits, self._rounding, rule)

    def __reduce__(self) -> tuple[Any, ...]:
        make = partial(ClippedForm, rounding=self._rounding, rule=self._rule)
        return make, (self._center, self._coefficients, self._limits)

    def _identity(self) -> tuple[Any, ...]:
        return *super()._identity(), self._limits, self._rule

    def __repr__(self) -> str:
        low, high = self._limits
        return f"ClippedForm({text.terms(self._center, self._coefficients)}, limits=({low:g}, {high:g}))"

    def __format__(self, specification: str) -> str:
        return text.formatted(self._center, self.radius, self.interval, specification) if specification else repr(self)


def restored(fields: dict[str, Any]) -> ClippedForm:
    """Return the form that has these stored fields."""
    if (rule := fields.get("rule")) is not None:
        if not isinstance(rule, Mapping) or set(rule) != set(RatedError._fields) or rule["of"] not in ERROR_BASES:
            raise InputError(f"The rule of a stored form must have {', '.join(RatedError._fields)}, not be {rule!r}")
        numbers = {name: checks.as_float(rule[name], name, []) for name in ("share", "rated", "factor", "offset")}
        fields = fields | {"rule": RatedError(str(rule["symbol"]), of=rule["of"], **numbers)}
    return ClippedForm(**fields)
