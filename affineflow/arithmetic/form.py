"""The affine form: a number whose errors have names."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial
from numbers import Integral
from types import MappingProxyType
from typing import Any, NoReturn, overload

from affineflow.arithmetic import checks, functions, stored, text
from affineflow.arithmetic.linear import combination, product_range
from affineflow.arithmetic.rounding import above, below, nearest, overflow, sum_above, two_product, two_sum
from affineflow.arithmetic.symbols import fresh_symbol, label_of
from affineflow.errors import InputError, suggestion

Interval = tuple[float, float]


class AffineForm:
    """An uncertain number: center + Σ coefficient·ε, where each named symbol ε ranges over [−1, 1]. Immutable.

    One name is one symbol everywhere, so shared errors cancel. All arguments are in the unit of the number itself.

    Args:
        center: The value when every symbol is 0.
        coefficients: Each symbol's coefficient, by name. None gives a number without symbols.
        bounds: (low, high), a constraint: only points at which the form lies within them are admissible. None admits
            every point.
        rounding: A further error radius that belongs to no symbol. Every operation adds its floating-point error to it,
            so that a result contains the exact real result.
    """

    __slots__ = ("_bounds", "_center", "_coefficients", "_rounding")

    def __init__(
        self,
        center: float,
        coefficients: Mapping[str, float] | None = None,
        bounds: Interval | None = None,
        *,
        rounding: float = 0.0,
    ) -> None:
        errors: list[float] = []
        self._center = checks.as_float(center, "The center", errors)
        self._coefficients = {} if coefficients is None else checks.as_coefficients(coefficients, errors)
        self._rounding = checks.as_float(rounding, "The rounding radius", errors)
        if self._rounding < 0:
            raise InputError(f"The rounding radius must not be negative, not {rounding!r}")
        if errors:
            self._rounding = sum_above([self._rounding, *errors])
        self._bounds = None if bounds is None else checks.as_bounds(bounds)
        if self._bounds and not self._bounds[0] <= self._center <= self._bounds[1]:
            low, high = self._interval_without_bounds()
            if high < self._bounds[0] or low > self._bounds[1]:
                raise InputError(f"No point is admissible: the range [{low:g}, {high:g}] misses the bounds {bounds}")

    @property
    def center(self) -> float:
        """The value when every symbol is 0."""
        return self._center

    @property
    def coefficients(self) -> Mapping[str, float]:
        """Each symbol's coefficient, by name. Read-only."""
        return MappingProxyType(self._coefficients)

    @property
    def bounds(self) -> Interval | None:
        """(low, high) within which the form is constrained to lie, or None if every point is admissible."""
        return self._bounds

    @property
    def rounding(self) -> float:
        """The error radius that belongs to no symbol."""
        return self._rounding

    @property
    def radius(self) -> float:
        """The largest distance from the centre, with `rounding` and without regard to `bounds`."""
        return sum_above(self._sizes())

    @property
    def interval(self) -> Interval:
        """(low, high), rounded outward and cut to `bounds`."""
        low, high = self._interval_without_bounds()
        return (max(low, self._bounds[0]), min(high, self._bounds[1])) if self._bounds else (low, high)

    @overload
    def evaluate(self, point: Mapping[str, float]) -> float: ...

    @overload
    def evaluate(self, point: Any) -> Any: ...

    def evaluate(self, point: Any) -> Any:
        """Return the value at a point or at many, never clipped to `bounds`.

        Args:
            point: The symbols' values, which range from −1 to 1. A symbol is found by name, else by label, else it is
                0. A mapping of arrays gives an array, and a DataFrame with a row for each point gives a Series.
        """
        if not hasattr(point, "get"):
            raise InputError(f"A point must map symbol names to numbers, not be a {type(point).__name__}")
        if any(_is_array(values) for _, values in point.items()) or hasattr(point, "columns"):
            from affineflow.arithmetic.points import values_at

            return self._limited(values_at(self._center, self._coefficients, point))
        total = Fraction(self._center)
        for name, coefficient in self._coefficients.items():
            value = point[name] if name in point else point.get(label_of(name), 0)
            total += Fraction(coefficient) * checks.exactly(value, f"The value of {name!r}")
        return self._limited(nearest(total)[0])

    def merge(self, symbols: Iterable[str], into: str = "merged") -> AffineForm:
        """Return the form with several symbols replaced by one new symbol. This gives up correlation, not range.

        Args:
            symbols: The symbols to replace, by name or label.
            into: The new symbol's label.
        """
        try:
            wanted = {symbols} if isinstance(symbols, str) else set(symbols)
        except TypeError:
            raise InputError(f"The symbols to merge must be a list of names, not {symbols!r}") from None
        known = {*self._coefficients, *map(label_of, self._coefficients)}
        if unknown := sorted(wanted - known, key=str):
            raise InputError(f"The form has no symbol {unknown[0]!r}.{suggestion(unknown[0], known)}")
        return self._merged({name for name in self._coefficients if {name, label_of(name)} & wanted}, into)

    def reduce(self, n: int) -> AffineForm:
        """Return a form with fewer symbols: the n − 1 strongest, and one labelled "reduced" for all the others.

        Args:
            n: The most symbols to have, from 1. A form with no more than that is returned as it is.
        """
        if not isinstance(n, Integral) or n < 1:
            raise InputError(f"A form can be reduced to a whole number of symbols from 1, not {n!r}")
        if len(self._coefficients) <= n:
            return self
        by_strength = sorted(self._coefficients, key=lambda name: -abs(self._coefficients[name]))
        return self._merged(set(by_strength[n - 1 :]), "reduced")

    def __add__(self, other: AffineForm | float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _sum(self, form)

    __radd__ = __add__

    def __sub__(self, other: AffineForm | float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _sum(self, -form._plain())

    def __rsub__(self, other: float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _sum(form, -self)

    def __mul__(self, other: AffineForm | float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _product(self, form)

    __rmul__ = __mul__

    def __truediv__(self, other: AffineForm | float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _quotient(self, form)

    def __rtruediv__(self, other: float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _quotient(form, self)

    def __pow__(self, other: AffineForm | float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _power(self, form)

    def __rpow__(self, other: float) -> AffineForm:
        return NotImplemented if (form := _as_form(other)) is None else _power(form, self)

    def __pos__(self) -> AffineForm:
        return self

    def __neg__(self) -> AffineForm:
        coefficients = {name: -value for name, value in self._coefficients.items()}
        bounds = self._bounds and (0.0 - self._bounds[1], 0.0 - self._bounds[0])
        return _made(0.0 - self._center, coefficients, [self._rounding], bounds)

    def __abs__(self) -> AffineForm:
        """The absolute value."""
        low, high = self._finite_interval()
        if low >= 0:
            return self
        if high <= 0:
            return -self
        return _through(self, functions.absolute(low, high), "abs")

    def maximum(self, other: AffineForm | float) -> AffineForm:
        """The greater of the two at each point.

        Args:
            other: A form or a number, in this form's unit.
        """
        return self if other == -math.inf else _greater(self, _operand(other), "maximum")

    def minimum(self, other: AffineForm | float) -> AffineForm:
        """The lesser of the two at each point.

        Args:
            other: A form or a number, in this form's unit.
        """
        return self if other == math.inf else -_greater(-self, -_operand(other), "minimum")

    def clip(
        self, min: AffineForm | float | None = None, max: AffineForm | float | None = None, out: None = None
    ) -> AffineForm:
        """The value held within limits, as `np.clip` does. Unlike `bounds`, this rules out no point.

        Args:
            min: The lower limit, in this form's unit. None sets none.
            max: The upper limit, in this form's unit. None sets none.
            out: Must be None. It is there because `np.clip` passes it.
        """
        if out is not None:
            raise InputError("A form is immutable, so clip takes no 'out'")
        raised = self if min is None else self.maximum(min)
        return raised if max is None else raised.minimum(max)

    def hypot(self, other: AffineForm | float) -> AffineForm:
        """√(self² + other²), such as the apparent power from the active and the reactive power.

        Args:
            other: A form or a number, on the same scale as this form.
        """
        # The sum cannot be negative, but its rounding can say otherwise.
        return (self**2 + _operand(other) ** 2).maximum(0).sqrt()

    def sqrt(self) -> AffineForm:
        """The square root. The range must not reach below 0."""
        low, high = self._finite_interval()
        if low < 0:
            raise InputError(f"The square root needs a range that is not negative, not [{low:g}, {high:g}]")
        return _through(self, functions.power(low, high, 0.5), "sqrt")

    def exp(self) -> AffineForm:
        """The exponential function."""
        return _through(self, functions.exp(*self._finite_interval()), "exp")

    def log(self) -> AffineForm:
        """The natural logarithm. The range must lie above 0."""
        return _through(self, functions.log(*self._finite_interval()), "log")

    def log10(self) -> AffineForm:
        """The logarithm to base 10. The range must lie above 0."""
        return self.log() / AffineForm(10).log()

    def sin(self) -> AffineForm:
        """The sine of an angle in radians."""
        return _through(self, functions.sin(*self._finite_interval()), "sin")

    def cos(self) -> AffineForm:
        """The cosine of an angle in radians."""
        return _through(self, functions.cos(*self._finite_interval()), "cos")

    def tan(self) -> AffineForm:
        """The tangent of an angle in radians. The range must hold no pole."""
        cosine = self.cos()
        if cosine.interval[0] <= 0 <= cosine.interval[1]:
            raise InputError(f"The tangent needs a range without a pole, not {_range_of(self)}")
        return self.sin() / cosine

    def arcsin(self) -> AffineForm:
        """The inverse sine, in radians. The range must lie within −1 and 1."""
        return _through(self, functions.arcsin(*self._finite_interval()), "arcsin")

    def arccos(self) -> AffineForm:
        """The inverse cosine, in radians. The range must lie within −1 and 1."""
        return _PI / 2 - _through(self, functions.arcsin(*self._finite_interval()), "arccos")

    def arctan(self) -> AffineForm:
        """The inverse tangent, in radians."""
        return _through(self, functions.arctan(*self._finite_interval()), "arctan")

    def tanh(self) -> AffineForm:
        """The hyperbolic tangent."""
        return _through(self, functions.tanh(*self._finite_interval()), "tanh")

    def radians(self) -> AffineForm:
        """This angle, given in degrees, in radians."""
        return self * _PI / 180

    def degrees(self) -> AffineForm:
        """This angle, given in radians, in degrees."""
        return self * 180 / _PI

    # NumPy calls these by name on an array of forms.
    deg2rad, rad2deg, fabs = radians, degrees, __abs__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        from affineflow.arithmetic import ufuncs

        return ufuncs.apply(ufunc, method, inputs, options)

    def __lt__(self, other: AffineForm | float) -> bool:
        return _is_below(self, other) if _is_operand(other) else NotImplemented

    def __gt__(self, other: AffineForm | float) -> bool:
        return _is_below(other, self) if _is_operand(other) else NotImplemented

    def __le__(self, other: AffineForm | float) -> bool:
        return not _is_below(other, self) if _is_operand(other) else NotImplemented

    def __ge__(self, other: AffineForm | float) -> bool:
        return not _is_below(self, other) if _is_operand(other) else NotImplemented

    def __float__(self) -> float:
        low, high = self.interval
        if low != high:
            raise checks.UncertainError(
                f"A form over {_range_of(self)} is no single number: take its .center or .interval, "
                "or use NumPy's functions in place of math's"
            )
        return low

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise checks.UncertainError("A form cannot be rounded: round its .center, or show it as f'{form:.2f}'")

    def to_dict(self) -> dict[str, Any]:
        """Return a versioned document of plain values."""
        return stored.document_of(*self._fields())

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> AffineForm:
        """Restore a form from a document.

        Args:
            document: What `to_dict` returned.
        """
        fields = stored.fields_of(document)
        if "limits" not in fields:
            return AffineForm(**fields)
        from affineflow.arithmetic.clipped import restored

        return restored(fields)

    def to_json(self) -> str:
        """Return JSON text from which `from_json` restores the form exactly."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> AffineForm:
        """Restore a form from JSON.

        Args:
            text: What `to_json` returned.
        """
        return cls.from_dict(stored.parsed(text))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(AffineForm, rounding=self._rounding), (self._center, self._coefficients, self._bounds)

    def __eq__(self, other: object) -> bool:
        return self._identity() == other._identity() if isinstance(other, AffineForm) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        shown = text.terms(self._center, self._coefficients)
        if self._rounding > 1e-9 * max(abs(self._center), self.radius):
            shown += f" +/- {self._rounding:.3g}"
        if self._bounds:
            shown += f", bounds=({self._bounds[0]:g}, {self._bounds[1]:g})"
        return f"AffineForm({shown})"

    def __format__(self, specification: str) -> str:
        if not specification:
            return repr(self)
        return text.formatted(self._center, self.radius, self._bounds and self.interval, specification)

    def _fields(self) -> tuple[float, dict[str, float], Interval | None, float]:
        return self._center, self._coefficients, self._bounds, self._rounding

    def _identity(self) -> tuple[Any, ...]:
        return self._center, frozenset(self._coefficients.items()), self._bounds, self._rounding

    def _limited(self, value: Any) -> Any:
        """Return the form's value, given that of center + Σ coefficient·ε."""
        return value

    def _plain(self) -> AffineForm:
        """Return a form that holds this one's value and is affine itself."""
        return self

    def _with_terms(self, coefficients: Mapping[str, float], rounding: float) -> AffineForm:
        """Return the form with other coefficients, and the same centre and bounds or limits."""
        return AffineForm(self._center, coefficients, self._bounds, rounding=rounding)

    def _sizes(self) -> list[float]:
        return [self._rounding, *map(abs, self._coefficients.values())]

    def _interval_without_bounds(self) -> Interval:
        sizes = self._sizes()
        return 0.0 - sum_above([-self._center, *sizes]), sum_above([self._center, *sizes])

    def _finite_interval(self) -> Interval:
        low, high = self.interval
        return _finite(low), _finite(high)

    def _merged(self, names: set[str], label: str) -> AffineForm:
        symbol = fresh_symbol(label)
        kept = {name: value for name, value in self._coefficients.items() if name not in names}
        if names:
            kept[symbol] = _finite(sum_above([abs(self._coefficients[name]) for name in names]))
        return self._with_terms(kept, self._rounding)


_PI = AffineForm(math.pi, rounding=math.ulp(math.pi))


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise overflow()
    return value


def _as_form(operand: Any) -> AffineForm | None:
    if isinstance(operand, AffineForm):
        return operand
    if not checks.is_number(operand):
        return None
    errors: list[float] = []
    return _made(checks.as_float(operand, "An operand", errors), {}, errors, None)


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _is_operand(value: object) -> bool:
    return isinstance(value, AffineForm) or checks.is_number(value)


def _operand(value: object) -> AffineForm:
    form = _as_form(value)
    if form is None:
        raise InputError(f"An operand must be a number or a form, not a {type(value).__name__}")
    return form


def _range_of(form: AffineForm) -> str:
    low, high = form.interval
    return f"[{low:g}, {high:g}]"


def _made(center: float, coefficients: dict[str, float], errors: list[float], bounds: Interval | None) -> AffineForm:
    """Build a result from parts that need no checking."""
    form = object.__new__(AffineForm)
    form._center, form._coefficients, form._bounds = center, coefficients, bounds
    form._rounding = _finite(sum_above(errors))
    return form


def _within(form: AffineForm, image: Interval, *operands: AffineForm) -> AffineForm:
    """Give a result the range that interval arithmetic found, if an operand has bounds or it says something new."""
    low, high = form._interval_without_bounds()
    if high < image[0] or low > image[1]:
        raise InputError("No point is admissible: the operands' bounds contradict each other")
    slack = 4 * form._rounding + 4 * math.ulp(max(-low, high))
    cuts = image[0] > low + slack or image[1] < high - slack or low < 0 <= image[0] or image[1] <= 0 < high
    bounded = cuts or any(operand._bounds for operand in operands)
    return _made(form._center, form._coefficients, [form._rounding], image) if bounded else form


def _with_remainder(
    offset: functions.ExactInterval, coefficients: dict[str, float], errors: list[float], label: str | None
) -> AffineForm:
    """Build a result whose constant lies within `offset`; the spread is a new symbol, or rounding if unlabelled."""
    center, error = nearest((offset[0] + offset[1]) / 2)
    spread = _finite(above((offset[1] - offset[0]) / 2))
    if spread and label:
        return _made(center, {**coefficients, fresh_symbol(label): spread}, [*errors, error], None)
    return _made(center, coefficients, [*errors, error, spread], None)


def _sum(x: AffineForm, y: AffineForm) -> AffineForm:
    x, y = x._plain(), y._plain()
    center, error = two_sum(x._center, y._center)
    coefficients, errors = combination((1.0, x._coefficients), (1.0, y._coefficients))
    form = _made(center, coefficients, [error, x._rounding, y._rounding, *errors], None)
    if not (x._bounds or y._bounds):
        return form
    lows, highs = zip(x._finite_interval(), y._finite_interval(), strict=True)
    return _within(form, (0.0 - sum_above([-low for low in lows]), sum_above(highs)), x, y)


def _product(x: AffineForm, y: AffineForm) -> AffineForm:
    x, y = x._plain(), y._plain()
    # Equal forms are the same number only if neither has an anonymous error.
    if x is y or (x == y and not x._rounding):
        return x**2
    coefficients, errors = combination((y._center, x._coefficients), (x._center, y._coefficients))
    errors += [*two_product(abs(y._center), x._rounding), *two_product(abs(x._center), y._rounding)]
    nonlinear = any(x._coefficients.values()) and any(y._coefficients.values())
    if any(x._sizes()) and any(y._sizes()):
        radii = Fraction(_finite(x.radius)), Fraction(_finite(y.radius))
        low, high = product_range(x._coefficients, radii[0], y._coefficients, radii[1])
        middle = Fraction(x._center) * Fraction(y._center)
        form = _with_remainder((middle + low, middle + high), coefficients, errors, "product" if nonlinear else None)
    else:
        center, error = two_product(x._center, y._center)
        form = _made(center, coefficients, [*errors, error], None)
    if not (nonlinear or x._bounds or y._bounds):
        return form
    corners = [Fraction(a) * Fraction(b) for a in x._finite_interval() for b in y._finite_interval()]
    return _within(form, (below(min(corners)), above(max(corners))), x, y)


def _quotient(x: AffineForm, y: AffineForm) -> AffineForm:
    x, y = x._plain(), y._plain()
    if any(y._sizes()):
        return x * _through(y, functions.power(*y._finite_interval(), -1.0), "quotient")
    if y._center == 0:
        raise InputError("Cannot divide by 0")
    # Dividing each term, unlike multiplying by a reciprocal, is exact where it can be and never overflows early.
    divisor = Fraction(y._center)
    center, error = nearest(Fraction(x._center) / divisor)
    terms = {name: nearest(Fraction(value) / divisor) for name, value in x._coefficients.items()}
    errors = [error, *nearest(Fraction(x._rounding) / abs(divisor)), *(error for _, error in terms.values())]
    form = _made(center, {name: value for name, (value, _) in terms.items()}, errors, None)
    if not x._bounds:
        return form
    ends = [Fraction(end) / divisor for end in x._finite_interval()]
    return _within(form, (below(min(ends)), above(max(ends))), x)


def _power(base: AffineForm, exponent: AffineForm) -> AffineForm:
    exponent = exponent._plain()
    low, high = base._finite_interval()
    if any(exponent._sizes()):
        if low <= 0:
            raise InputError(f"An uncertain exponent needs a positive base, not [{low:g}, {high:g}]")
        return (exponent * base.log()).exp()
    if exponent._center in (0, 1):
        return base if exponent._center else AffineForm(1.0)
    return _through(base, functions.power(low, high, exponent._center), "power")


def _greater(x: AffineForm, y: AffineForm, label: str) -> AffineForm:
    """max(x, y) = y + max(x − y, 0), which keeps what x and y share."""
    lead = x - y
    low, high = lead._finite_interval()
    if low >= 0:
        return x
    if high <= 0:
        return y
    form = y + _through(lead, functions.positive_part(low, high), label)
    lows, highs = zip(x._finite_interval(), y._finite_interval(), strict=True)
    return _made(form._center, form._coefficients, [form._rounding], (max(lows), max(highs)))


def _is_below(x: AffineForm | float, y: AffineForm | float) -> bool:
    """Whether x < y, if the answer is the same at every point."""
    if x in (math.inf, -math.inf) or y in (math.inf, -math.inf):
        return x == -math.inf or y == math.inf
    lead = _operand(x) - _operand(y)
    low, high = lead.interval
    if low < 0 <= high:
        raise checks.UncertainError(
            f"The comparison is true at some points and false at others: the difference spans {_range_of(lead)}. "
            "Compare .interval or .center. For the greater of the two, use np.maximum(x, AffineForm(0)) or the like"
        )
    return high < 0


def _through(x: AffineForm, strip: functions.Strip, label: str) -> AffineForm:
    """Apply the function that `strip` encloses over x's interval."""
    x = x._plain()
    coefficients, errors = combination((strip.slope, x._coefficients))
    errors += two_product(abs(strip.slope), x._rounding)
    shift = Fraction(strip.slope) * Fraction(x._center)
    offset = shift + strip.offset[0], shift + strip.offset[1]
    form = _with_remainder(offset, coefficients, errors, label if any(x._coefficients.values()) else None)
    return _within(form, strip.image, x)
