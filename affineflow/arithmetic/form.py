"""The affine form: a number whose errors have names."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial
from numbers import Integral
from types import MappingProxyType
from typing import Any

from affineflow.arithmetic import checks, functions, stored
from affineflow.arithmetic.linear import combination, product_range
from affineflow.arithmetic.rounding import above, below, nearest, overflow, sum_above, two_product, two_sum
from affineflow.arithmetic.symbols import fresh_symbol, label_of
from affineflow.errors import InputError, suggestion

Interval = tuple[float, float]

_SHOWN_SYMBOLS = 8


class AffineForm:
    """center + Σ coefficient·ε, where each named symbol ε ranges over [−1, 1]. Immutable.

    One name is one symbol everywhere, so shared errors cancel. `bounds` (low, high) is a constraint: only points at
    which the form lies within them are admissible. `rounding` is a further, anonymous error radius, to which every
    operation adds its floating-point error, so that a result contains the exact real result.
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
            low, high = self._reach()
            if high < self._bounds[0] or low > self._bounds[1]:
                raise InputError(f"No point is admissible: the range [{low:g}, {high:g}] misses the bounds {bounds}")

    @property
    def center(self) -> float:
        return self._center

    @property
    def coefficients(self) -> Mapping[str, float]:
        """Each symbol's coefficient, by name. Read-only."""
        return MappingProxyType(self._coefficients)

    @property
    def bounds(self) -> Interval | None:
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
        low, high = self._reach()
        return (max(low, self._bounds[0]), min(high, self._bounds[1])) if self._bounds else (low, high)

    def evaluate(self, point: Mapping[str, float]) -> float:
        """Return the value at a point, never clipped. A symbol is found by name, else by label, else it is 0."""
        if not hasattr(point, "get"):
            raise InputError(f"A point must map symbol names to numbers, not be a {type(point).__name__}")
        total = Fraction(self._center)
        for name, coefficient in self._coefficients.items():
            value = point[name] if name in point else point.get(label_of(name), 0)
            total += Fraction(coefficient) * checks.exactly(value, f"The value of {name!r}")
        return nearest(total)[0]

    def merge(self, symbols: Iterable[str], into: str = "merged") -> AffineForm:
        """Replace symbols, given by name or label, with a new one labelled `into`. Gives up correlation, not range."""
        try:
            wanted = {symbols} if isinstance(symbols, str) else set(symbols)
        except TypeError:
            raise InputError(f"The symbols to merge must be a list of names, not {symbols!r}") from None
        known = {*self._coefficients, *map(label_of, self._coefficients)}
        if unknown := sorted(wanted - known, key=str):
            raise InputError(f"The form has no symbol {unknown[0]!r}.{suggestion(unknown[0], known)}")
        return self._merged({name for name in self._coefficients if {name, label_of(name)} & wanted}, into)

    def reduce(self, n: int) -> AffineForm:
        """Return a form of at most `n` symbols: the n − 1 strongest, and one labelled "reduced" for the rest."""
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
        return NotImplemented if (form := _as_form(other)) is None else _sum(self, -form)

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

    def sqrt(self) -> AffineForm:
        low, high = self._finite_interval()
        if low < 0:
            raise InputError(f"The square root needs a range that is not negative, not [{low:g}, {high:g}]")
        return _through(self, functions.power(low, high, 0.5), "sqrt")

    def exp(self) -> AffineForm:
        return _through(self, functions.exp(*self._finite_interval()), "exp")

    def log(self) -> AffineForm:
        return _through(self, functions.log(*self._finite_interval()), "log")

    def sin(self) -> AffineForm:
        return _through(self, functions.sin(*self._finite_interval()), "sin")

    def cos(self) -> AffineForm:
        return _through(self, functions.cos(*self._finite_interval()), "cos")

    def to_dict(self) -> dict[str, Any]:
        """Return a versioned document of plain values."""
        return stored.document_of(*self._fields())

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> AffineForm:
        return cls(**stored.fields_of(document))

    def to_json(self) -> str:
        """Return JSON text from which `from_json` restores the form exactly."""
        return json.dumps(self.to_dict(), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> AffineForm:
        return cls.from_dict(stored.parsed(text))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(AffineForm, rounding=self._rounding), (self._center, self._coefficients, self._bounds)

    def __eq__(self, other: object) -> bool:
        return self._fields() == other._fields() if isinstance(other, AffineForm) else NotImplemented

    def __hash__(self) -> int:
        return hash((self._center, frozenset(self._coefficients.items()), self._bounds, self._rounding))

    def __repr__(self) -> str:
        terms = list(self._coefficients.items())
        if len(terms) > _SHOWN_SYMBOLS:
            terms.sort(key=lambda term: -abs(term[1]))
        text = f"{self._center:g}"
        for name, value in terms[:_SHOWN_SYMBOLS]:
            text += f" {'-' if value < 0 else '+'} {abs(value):g}*{label_of(name)}"
        if rest := terms[_SHOWN_SYMBOLS:]:
            text += f" +/- {sum(abs(value) for _, value in rest):g} from {len(rest)} more"
        if self._rounding > 1e-9 * max(abs(self._center), self.radius):
            text += f" +/- {self._rounding:.3g}"
        if self._bounds:
            text += f", bounds=({self._bounds[0]:g}, {self._bounds[1]:g})"
        return f"AffineForm({text})"

    def _fields(self) -> tuple[float, dict[str, float], Interval | None, float]:
        return self._center, self._coefficients, self._bounds, self._rounding

    def _sizes(self) -> list[float]:
        return [self._rounding, *map(abs, self._coefficients.values())]

    def _reach(self) -> Interval:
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
        return _made(self._center, kept, [self._rounding], self._bounds)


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


def _made(center: float, coefficients: dict[str, float], errors: list[float], bounds: Interval | None) -> AffineForm:
    """Build a result from parts that need no checking."""
    form = object.__new__(AffineForm)
    form._center, form._coefficients, form._bounds = center, coefficients, bounds
    form._rounding = _finite(sum_above(errors))
    return form


def _within(form: AffineForm, image: Interval, *operands: AffineForm) -> AffineForm:
    """Give a result the range that interval arithmetic found, if an operand has bounds or it says something new."""
    low, high = form._reach()
    if high < image[0] or low > image[1]:
        raise InputError("No point is admissible: the operands' bounds contradict each other")
    slack = 4 * form._rounding + 4 * math.ulp(max(-low, high))
    cuts = image[0] > low + slack or image[1] < high - slack or low < 0 <= image[0] or image[1] <= 0 < high
    bounded = cuts or any(operand._bounds for operand in operands)
    return _made(form._center, form._coefficients, [form._rounding], image) if bounded else form


def _with_remainder(
    offset: functions.Span, coefficients: dict[str, float], errors: list[float], label: str | None
) -> AffineForm:
    """Build a result whose constant lies within `offset`; the spread is a new symbol, or rounding if unlabelled."""
    center, error = nearest((offset[0] + offset[1]) / 2)
    spread = _finite(above((offset[1] - offset[0]) / 2))
    if spread and label:
        return _made(center, {**coefficients, fresh_symbol(label): spread}, [*errors, error], None)
    return _made(center, coefficients, [*errors, error, spread], None)


def _sum(x: AffineForm, y: AffineForm) -> AffineForm:
    center, error = two_sum(x._center, y._center)
    coefficients, errors = combination((1.0, x._coefficients), (1.0, y._coefficients))
    form = _made(center, coefficients, [error, x._rounding, y._rounding, *errors], None)
    if not (x._bounds or y._bounds):
        return form
    lows, highs = zip(x._finite_interval(), y._finite_interval(), strict=True)
    return _within(form, (0.0 - sum_above([-low for low in lows]), sum_above(highs)), x, y)


def _product(x: AffineForm, y: AffineForm) -> AffineForm:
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
    low, high = base._finite_interval()
    if any(exponent._sizes()):
        if low <= 0:
            raise InputError(f"An uncertain exponent needs a positive base, not [{low:g}, {high:g}]")
        return (exponent * base.log()).exp()
    if exponent._center in (0, 1):
        return base if exponent._center else AffineForm(1.0)
    return _through(base, functions.power(low, high, exponent._center), "power")


def _through(x: AffineForm, strip: functions.Strip, label: str) -> AffineForm:
    """Apply the function that `strip` encloses over x's interval."""
    coefficients, errors = combination((strip.slope, x._coefficients))
    errors += two_product(abs(strip.slope), x._rounding)
    shift = Fraction(strip.slope) * Fraction(x._center)
    offset = shift + strip.offset[0], shift + strip.offset[1]
    form = _with_remainder(offset, coefficients, errors, label if any(x._coefficients.values()) else None)
    return _within(form, strip.image, x)
