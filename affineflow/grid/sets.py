"""Smaller uncertainty sets: the part of the box that keeps to a budget, or lies in an ellipsoid."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from affineflow import validation
from affineflow.arithmetic import label_of
from affineflow.arrays import Indices
from affineflow.errors import InputError
from affineflow.grid.correlations import checked_correlation, correlated_symbols
from affineflow.grid.run.inputs import named_symbols
from affineflow.solver.sets import Ball

MAX_NAMES_SHOWN = 4
MAX_RADIUS = 1e6


def _checked_names(symbols: object) -> tuple[str, ...] | None:
    if symbols is None:
        return None
    names = validation.listed(symbols, "symbols")
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"symbols must name symbols, farms or causes, and {name!r} is no name")
    return tuple(sorted(set(map(str, names))))


def _positions(chosen: Iterable[str], symbols: Sequence[str]) -> Indices:
    position = {symbol: i for i, symbol in enumerate(symbols)}
    return np.array([position[symbol] for symbol in chosen], np.intp)


@dataclass(frozen=True, eq=False, repr=False)
class UncertaintySet(ABC):
    """A `Budget` or an `Ellipsoid`."""

    symbols: tuple[str, ...] | None = field(init=False)
    _is_lenient: bool = field(default=False, init=False)

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return all that defines the set, in the types of JSON."""

    @abstractmethod
    def _ball(self, symbols: Sequence[str], members: list[str]) -> Ball | None:
        """Return the ball of some of a run's symbols, or None if it holds their whole box."""

    @abstractmethod
    def _tail(self, members: int) -> float:
        """Bound the chance that a sum of so many independent symbols of mean zero passes its maximum over the set."""

    def _check(self, symbols: Sequence[str]) -> None:
        named_symbols(self.symbols or (), symbols, "symbols")

    def _members(self, symbols: Sequence[str]) -> list[str]:
        if self.symbols is None:
            return list(symbols)
        named = {symbol for found in named_symbols(self.symbols, symbols, None).values() for symbol in found}
        return [symbol for symbol in symbols if symbol in named]

    def for_study(self, symbols: Iterable[str]) -> Self:
        """Check the set's names once, and return a copy whose runs may lack some of them.

        Args:
            symbols: The symbols, or their labels, that any of the runs has.
        """
        if not self._is_lenient:
            self._check(list(dict.fromkeys(symbols)))
        lenient = copy.copy(self)
        object.__setattr__(lenient, "_is_lenient", True)
        return lenient

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UncertaintySet) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(repr(self))

    def _repr(self, *arguments: str) -> str:
        names = [] if self.symbols is None else [f"symbols={list(self.symbols)}"]
        return f"{type(self).__name__}({', '.join([*arguments, *names])})"

    def _subject(self) -> str:
        if self.symbols is None:
            return "the symbols"
        more = f" and {len(self.symbols) - MAX_NAMES_SHOWN} more" * (len(self.symbols) > MAX_NAMES_SHOWN)
        return f"the symbols of {', '.join(self.symbols[:MAX_NAMES_SHOWN])}{more}"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Budget(UncertaintySet):
    """The part of the box where Σ|ε| ≤ gamma: as if at most `gamma` symbols were at an end at once.

    Args:
        gamma: The budget, from 0. It need not be whole.
        symbols: The symbols, farms or causes that share it. The others keep their box. None takes all.
    """

    gamma: float

    def __init__(self, gamma: float, symbols: Iterable[str] | None = None) -> None:
        object.__setattr__(self, "gamma", validation.number(gamma, "gamma"))
        object.__setattr__(self, "symbols", _checked_names(symbols))

    def __repr__(self) -> str:
        return self._repr(repr(self.gamma))

    def __str__(self) -> str:
        return f"a budget of {self.gamma:g} on {self._subject()}"

    def to_dict(self) -> dict[str, Any]:
        """Return all that defines the set, in the types of JSON."""
        return {"kind": "budget", "gamma": self.gamma, "symbols": self.symbols and list(self.symbols)}

    def _ball(self, symbols: Sequence[str], members: list[str]) -> Ball | None:
        return Ball(_positions(members, symbols), 1, self.gamma) if self.gamma < len(members) else None

    def _tail(self, members: int) -> float:
        return math.exp(-(self.gamma**2) / (2 * members))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Ellipsoid(UncertaintySet):
    """The part of the box where εᵀC⁻¹ε ≤ radius², for the symbols' correlation matrix C.

    Args:
        radius: From 0, in units of a symbol's whole range from its centre to an end.
        correlation: C, as a frame with symbols or their labels on its rows and columns. It may be singular. A symbol
            that it leaves out is uncorrelated. A matrix without names is for all of the set's symbols, in their order.
        symbols: The symbols, farms or causes that lie in it. The others keep their box. None takes all.
    """

    radius: float
    _correlation: pd.DataFrame | None

    def __init__(self, radius: float, correlation: Any = None, symbols: Iterable[str] | None = None) -> None:
        object.__setattr__(self, "radius", validation.number(radius, "radius", 0, MAX_RADIUS))
        object.__setattr__(self, "_correlation", None if correlation is None else checked_correlation(correlation))
        object.__setattr__(self, "symbols", _checked_names(symbols))

    @property
    def correlation(self) -> pd.DataFrame | None:
        """A copy of the correlation matrix, if there is one."""
        return None if self._correlation is None else self._correlation.copy()

    def __repr__(self) -> str:
        size = 0 if self._correlation is None else len(self._correlation)
        return self._repr(repr(self.radius), *[f"correlation=<{size} × {size}>"] * (size > 0))

    def __str__(self) -> str:
        kind = "an" if self._correlation is None else "a correlated"
        return f"{kind} ellipsoid of radius {self.radius:g} on {self._subject()}"

    def to_dict(self) -> dict[str, Any]:
        """Return all that defines the set, in the types of JSON."""
        correlation = None
        if (frame := self._correlation) is not None:
            names = None if isinstance(frame.columns, pd.RangeIndex) else list(map(str, frame.columns))
            correlation = {"names": names, "matrix": frame.to_numpy().tolist()}
        symbols = self.symbols and list(self.symbols)
        return {"kind": "ellipsoid", "radius": self.radius, "correlation": correlation, "symbols": symbols}

    def for_study(self, symbols: Iterable[str]) -> Self:
        """Check the set's names once, and return a copy whose runs may lack some of them.

        Args:
            symbols: The symbols, or their labels, that any of the runs has.
        """
        labels = list(dict.fromkeys(map(label_of, symbols := list(symbols))))
        if self._correlation is not None and isinstance(self._correlation.columns, pd.RangeIndex):
            raise InputError(f"In a study, correlation needs names on its rows and columns, such as {labels[:3]}.")
        return super().for_study(symbols)

    def _check(self, symbols: Sequence[str]) -> None:
        super()._check(symbols)
        if self._correlation is not None and not isinstance(self._correlation.columns, pd.RangeIndex):
            named = named_symbols(self._correlation.columns, symbols, "correlation")
            members = set(self._members(symbols))
            if outside := [name for name, found in named.items() if not members.intersection(found)]:
                raise InputError(f"correlation names {outside[:5]}, which symbols= leaves out of the ellipsoid.")

    def _ball(self, symbols: Sequence[str], members: list[str]) -> Ball | None:
        matrix = None
        if self._correlation is not None and members:
            names, entries = correlated_symbols(self._correlation, members, lenient=True)
            if not np.array_equal(entries, np.eye(len(names))):
                matrix = np.eye(len(members))
                matrix[np.ix_(*[_positions(names, members)] * 2)] = entries
        if matrix is None and self.radius >= math.sqrt(len(members)):
            return None
        return Ball(_positions(members, symbols), 2, self.radius, matrix)

    def _tail(self, members: int) -> float:
        return math.exp(-(self.radius**2) / 2)


def check_set(within: object) -> None:
    if not isinstance(within, UncertaintySet):
        raise InputError(f"within must be a Budget or an Ellipsoid, not {within!r}")


def is_correlated(within: object) -> bool:
    return isinstance(within, Ellipsoid) and within._correlation is not None


def ball_of(within: UncertaintySet | None, symbols: Sequence[str], known: Sequence[str]) -> Ball | None:
    """Return a set in a run's `symbols`, or None if it holds their whole box. Its names are checked against `known`."""
    if within is None:
        return None
    check_set(within)
    if not within._is_lenient:
        within._check(known)
    return within._ball(symbols, within._members(symbols))


def exceedance_bound(within: UncertaintySet, ball: Ball | None) -> float | None:
    """Return Hoeffding's bound for a set with this ball, if it has one."""
    if ball is None:
        return 0.0
    return None if ball.is_correlated else within._tail(len(ball.members))
