"""Coordinates in which clipped inputs have no kink.

An input clip(c + k ε) is straight between the values of ε at which it meets a limit. Cut there, ε is a sum of *pieces*
clip(ε, start, end) - clip(0, start, end), and every input is affine in these. Each piece becomes a coordinate, unless
nothing moves along it. Their box holds the path that ε takes through it, so a proof over the box holds for every ε. A
result that all of the symbol's inputs move the same way is extreme at the path's ends, and so loses nothing.
"""

from typing import NamedTuple

import numpy as np

from affineflow.arrays import Floats, Indices, Mask
from affineflow.solver import EPSILON, ROUNDING
from affineflow.solver.sets import Ball, Box, Coordinates, EmptyBoxError, RestrictedCoordinates

# Tuning: a symbol has at most so many pieces, and none shorter than this. What that misses goes to the inputs' error.
MAX_PIECES, LEAST_LENGTH = 24, 1e-7
# Tuning: a point this share of the radius outside a ball counts as on it. The proof covers its shortened point.
BALL_TOLERANCE = 1e-9


class InputRows(NamedTuple):
    """Inputs clip(center + coefficients @ ε, floor, ceiling) ± error, which are admissible within [low, high]."""

    center: Floats
    coefficients: Floats
    error: Floats
    low: Floats
    high: Floats
    floor: Floats
    ceiling: Floats

    @property
    def is_kinked(self) -> Mask:
        """Whether each input may meet its floor or its ceiling."""
        radius = np.abs(self.coefficients).sum(axis=1)
        radius += (self.coefficients.shape[1] + 2) * EPSILON * (radius + np.abs(self.center))
        return np.asarray((self.center - radius < self.floor) | (self.center + radius > self.ceiling))

    def lone_symbols(self) -> Indices:
        """Return the symbols with kinks that lie at values of that symbol alone, and in no input with bounds."""
        moves, is_kinked = self.coefficients != 0, self.is_kinked
        is_tied = (is_kinked & (moves.sum(axis=1) > 1)) | np.isfinite(self.low) | np.isfinite(self.high)
        return np.flatnonzero(moves[is_kinked].any(axis=0) & ~moves[is_tied].any(axis=0))


class Chain(NamedTuple):
    """A symbol's pieces in rising order, with the slopes of the inputs `rows` along each and what those miss."""

    symbol: int
    starts: Floats
    ends: Floats
    rows: Indices
    slopes: Floats
    error: Floats

    def pieces(self, values: Floats) -> Floats:
        """Return the pieces at some values of the symbol, along a new last axis."""
        return np.asarray(np.clip(values[..., None], self.starts, self.ends) - np.clip(0.0, self.starts, self.ends))

    @property
    def box(self) -> Box:
        return Box(*self.pieces(np.array([-1.0, 1.0])))

    def nearest(self, pieces: Floats, weights: Floats) -> float:
        """Return the value of the symbol whose pieces are nearest to these, in a weighted sum of distances."""
        candidates = np.r_[0.0, self.starts, self.ends, pieces + np.clip(0.0, self.starts, self.ends)]
        weights = weights + 1e-9 * weights.max(initial=0.0) if weights.any() else np.ones(len(pieces))
        return float(np.clip(candidates[np.argmin(np.abs(self.pieces(candidates) - pieces) @ weights)], -1, 1))


def _knots(kinks: Floats) -> Floats:
    """Return the values of a symbol at which it is cut, with -1 and 1. The outermost kinks are always among them."""
    inner = np.unique(kinks[np.abs(kinks) < 1 - LEAST_LENGTH])
    inner = inner[np.diff(inner, prepend=-1.0) > LEAST_LENGTH]
    while len(inner) >= MAX_PIECES:
        inner = np.delete(inner, 1 + np.argmin(inner[2:] - inner[:-2]))
    return np.asarray(np.r_[-1.0, inner, 1.0])


def chain_of(inputs: InputRows, symbol: int) -> Chain:
    rows = np.flatnonzero(inputs.coefficients[:, symbol])
    size, center, floor, ceiling = (
        x[rows, None] for x in (inputs.coefficients[:, symbol], inputs.center, inputs.floor, inputs.ceiling)
    )

    def moves(values: Floats) -> Floats:
        return np.asarray(np.clip(center + size * values, floor, ceiling) - np.clip(center, floor, ceiling))

    with np.errstate(over="ignore"):
        kinks = np.clip((np.hstack([floor, ceiling]) - center) / size, -1, 1)
    knots = _knots(kinks.ravel())
    slopes = np.diff(moves(knots), axis=1) / np.diff(knots)
    slopes[np.abs(slopes) < LEAST_LENGTH * np.abs(size)] = 0.0
    is_live = slopes.any(axis=0)
    chain = Chain(symbol, knots[:-1][is_live], knots[1:][is_live], rows, slopes[:, is_live], np.zeros(0))
    # An input and its stand-in are both straight between these points, so they differ most at one of them.
    points = np.hstack([kinks, np.tile(knots, (len(rows), 1))])
    missed = np.abs(moves(points) - np.einsum("rpk,rk->rp", chain.pieces(points), chain.slopes)).max(axis=1)
    # Soundness: the rounding of the kinks, of the sum above, and of the pieces of a point.
    rounding = 4 * (ROUNDING + len(knots) * EPSILON) * (np.abs(center) + np.abs(size))[:, 0]
    return chain._replace(error=missed + rounding)


class PiecewiseCoordinates(Coordinates):
    """The coordinates of inputs in which some symbols are replaced by their pieces.

    `unspanned` bounds, for each symbol, how far it is from the sum of its pieces.
    """

    def __init__(self, inputs: InputRows, chains: list[Chain]) -> None:
        self._chains, self._count = chains, inputs.coefficients.shape[1]
        self._whole = np.setdiff1d(np.arange(self._count), [chain.symbol for chain in chains])
        firsts = np.cumsum([0, *(len(chain.starts) for chain in chains)])
        count, self._parts = int(firsts[-1]), list(map(slice, firsts[:-1], firsts[1:]))
        center, error, slopes = inputs.center.copy(), inputs.error.copy(), np.zeros((len(inputs.center), count))
        self.unspanned: Floats = np.zeros(self._count)
        for chain, part in zip(chains, self._parts, strict=True):
            center[chain.rows] = np.clip(center[chain.rows], inputs.floor[chain.rows], inputs.ceiling[chain.rows])
            slopes[chain.rows, part] = chain.slopes
            error[chain.rows] += chain.error
            self.unspanned[chain.symbol] = max(1 + chain.box.low.sum(), 1 - chain.box.high.sum()) + 2 * ROUNDING
        self._pieces = Box(*np.hstack([chain.box for chain in chains]))

        # Each piece is first an input of its own, and so becomes a coordinate that is merged with no other.
        whole, zeros = inputs.coefficients[:, self._whole], np.zeros(count)
        matrix = np.block([[np.eye(count), np.zeros((count, len(self._whole)))], [slopes, whole]])
        bounds = np.r_[self._pieces.low, inputs.low], np.r_[self._pieces.high, inputs.high]
        try:
            super().__init__(np.r_[zeros, center], matrix, np.r_[zeros, error], *bounds)
        except EmptyBoxError as empty:
            raise EmptyBoxError(empty.rows - count) from None
        self._of_pieces = self.matrix[:count].nonzero()[1]
        self.box.low[self._of_pieces], self.box.high[self._of_pieces] = self._pieces
        self.center, self.error, self.matrix = self.center[count:], self.error[count:], self.matrix[count:]

    def each_chain(self) -> list[tuple[Chain, Indices]]:
        """Return the chains, each with its pieces' coordinates."""
        return [(chain, self._of_pieces[part]) for chain, part in zip(self._chains, self._parts, strict=True)]

    @property
    def fills_box(self) -> bool:
        return super().fills_box and all(len(chain.starts) <= 1 for chain in self._chains)

    def by_symbols(self, slopes: Floats) -> Floats:
        """A symbol in pieces gets the mean of their slopes."""
        by_pieces, found = super().by_symbols(slopes), np.zeros((len(slopes), self._count))
        found[:, self._whole] = by_pieces[:, len(self._of_pieces) :]
        for chain, part in zip(self._chains, self._parts, strict=True):
            lengths = chain.ends - chain.starts
            found[:, chain.symbol] = by_pieces[:, part] @ (lengths / lengths.sum())
        return found

    def of_symbols(self, symbols: Floats) -> tuple[Floats, Mask]:
        pieces = [chain.pieces(symbols[:, chain.symbol]) for chain in self._chains]
        points, is_admissible = super().of_symbols(np.hstack([*pieces, symbols[:, self._whole]]))
        return points, is_admissible & (np.abs(symbols) <= 1).all(axis=1)

    def nearest(self, point: Floats, weights: Floats | None = None) -> Floats | None:
        if (found := super().nearest(point, weights)) is None:
            return None
        symbols, weights = np.zeros(self._count), np.ones(len(point)) if weights is None else weights
        symbols[self._whole] = found[len(self._of_pieces) :]
        for chain, own in self.each_chain():
            symbols[chain.symbol] = chain.nearest(point[own], weights[own])
        return symbols

    def hull(self, box: Box) -> Box | None:
        """A piece leaves its start only when all before it are at their ends, so splitting closes in on the path."""
        low, high = box.low.copy(), box.high.copy()
        for chain, own in self.each_chain():
            least, most = chain.box
            last_begun = np.flatnonzero(low[own] > least).max(initial=0)
            first_unfinished = np.flatnonzero(high[own] < most).min(initial=len(own))
            low[own[:last_begun]], high[own[first_unfinished + 1 :]] = most[:last_begun], least[first_unfinished + 1 :]
        return Box(low, high) if (low <= high).all() else None


class ShortenedCoordinates(RestrictedCoordinates):
    """Coordinates within a ball, in which a symbol ends where its inputs have all stopped moving.

    Without a correlation, a point of the ball stays in it when a symbol moves towards zero. So no value is lost.
    """

    def __init__(self, ball: Ball, inputs: InputRows, chains: list[Chain]) -> None:
        count, low, high, error = (
            inputs.coefficients.shape[1],
            inputs.low.copy(),
            inputs.high.copy(),
            inputs.error.copy(),
        )
        self._moving = Box(np.full(count, -1.0), np.ones(count))
        for chain in chains:
            rows, ends = chain.rows, np.array([chain.starts.min(initial=0.0), chain.ends.max(initial=0.0)])
            center, size = inputs.center[rows, None], inputs.coefficients[rows, chain.symbol, None]
            if (inputs.coefficients[rows] != 0).sum(axis=1).max() > 1 or (ends == [-1, 1]).all():
                continue
            self._moving.low[chain.symbol], self._moving.high[chain.symbol] = ends
            low[rows], high[rows] = np.sort(center + size * ends, axis=1).T
            limits = inputs.floor[rows, None], inputs.ceiling[rows, None]
            left = np.clip(center + size * [-1, 1], *limits) - np.clip(center + size * ends, *limits)
            error[rows] += np.abs(left).max(axis=1) + ROUNDING * (np.abs(center) + np.abs(size))[:, 0]
        self.unspanned: Floats = np.maximum(1 + self._moving.low, 1 - self._moving.high)
        super().__init__(ball, inputs.center, inputs.coefficients, error, low, high)

    def of_symbols(self, symbols: Floats) -> tuple[Floats, Mask]:
        points, is_admissible = super().of_symbols(np.clip(symbols, *self._moving))
        is_in_ball = self.ball.norm(symbols) <= self.ball.radius * (1 + BALL_TOLERANCE)
        return points, is_admissible & (np.abs(symbols) <= 1).all(axis=1) & is_in_ball
