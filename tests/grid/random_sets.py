"""Random budgets and ellipsoids, with their points found apart from the code under test."""

import numpy as np
import pandas as pd

import affineflow as af


def with_parallel_symbols(rng, inputs, symbols):
    """Split some symbols into parts that act alike, as a farm's causes do."""
    parts = {}
    for symbol in symbols:
        shares = np.array([rng.uniform(0.1, 1) for _ in range(rng.choice([1, 1, 2, 3]))])
        parts[symbol] = {f"{symbol}.part{i}": rng.choice([-1, 1]) * x / shares.sum() for i, x in enumerate(shares)}
    return {
        cell: af.AffineForm(
            form.center,
            {part: size * share for symbol, size in form.coefficients.items() for part, share in parts[symbol].items()},
            form.bounds,
        )
        for cell, form in inputs.items()
    }


class RandomSet:
    """The members are factor @ u, for a u whose norm is within the size."""

    def __init__(self, rng, symbols):
        self._rng, self.symbols = rng, symbols
        self.members = symbols if rng.random() < 0.6 else rng.sample(symbols, rng.randint(1, len(symbols)))
        count, named = len(self.members), None if self.members is symbols else self.members
        self.order, self.factor = rng.choice([1, 2, 2]), np.eye(count)
        self.size = rng.choice([0.5, 1.0, 1.0, 2.0, *(rng.uniform(0, count ** (1 / self.order)) for _ in range(4))])
        correlation = None
        if self.order == 2 and rng.random() < 0.5:
            rank = rng.choice([count, count, rng.randint(1, count)])
            factor = np.array([[rng.gauss(0.3, 1) for _ in range(rank)] for _ in range(count)])
            self.factor = factor / np.linalg.norm(factor, axis=1, keepdims=True)
            correlation = pd.DataFrame(self.factor @ self.factor.T, self.members, self.members)
        self.within = af.Budget(self.size, named) if self.order == 1 else af.Ellipsoid(self.size, correlation, named)

    def holds(self, point):
        """A symbol that the point lacks may take any value."""
        given = [i for i, symbol in enumerate(self.members) if symbol in point]
        values = np.array([point[self.members[i]] for i in given])
        u = np.linalg.lstsq(self.factor[given], values, rcond=None)[0]
        is_spanned = np.allclose(self.factor[given] @ u, values, rtol=0, atol=1e-5)
        return (
            is_spanned
            and np.linalg.norm(u, self.order) <= self.size * (1 + 1e-6)
            and np.abs([0, *point.values()]).max() <= 1
        )

    def _on_the_edge(self):
        rng, rank = self._rng, self.factor.shape[1]
        u = np.array([rng.gauss(0, 1) ** rng.choice([1, 5]) for _ in range(rank)])
        if np.array_equal(self.factor, np.eye(rank)):
            # Those that reach the box stay there, while the others go on to the edge.
            scales = np.geomspace(1e-6, 1e6, 2000)[:, None]
            trials = np.clip(scales * u, -1, 1)
            return np.vstack([0 * u, trials[np.linalg.norm(trials, self.order, axis=1) <= self.size]])[-1]
        values = self.factor @ u * self.size / np.linalg.norm(u)
        return values / max(1.0, np.abs(values).max())

    def points(self):
        """Return points on the set's edge, with the other symbols at a corner, and some inside it."""
        found = []
        for share in [1.0] * 8 + [self._rng.random() for _ in range(2)]:
            point = {symbol: self._rng.choice([-1.0, 1.0]) for symbol in self.symbols}
            point |= zip(self.members, self._on_the_edge().tolist(), strict=True)
            found.append({symbol: share * value for symbol, value in point.items()})
        return found
