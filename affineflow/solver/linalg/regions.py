"""Cutting LU factors into regions, each of which reaches the other rows only through its border.

A region is a few whole subtrees of the elimination tree. So U has no entry in a region's column and another's row, and
L has such entries only in a few rows further up the tree: the border. A right-hand side b then splits into

    b = L U x + y,

where x is zero outside the region, and y is zero inside it. Finding both costs one solve of the region's size.
"""

import numpy as np

from affineflow.arrays import Indices
from affineflow.solver.linalg.kernels import Compressed, kernel


@kernel
def elimination_tree(lower: Compressed, upper: Compressed) -> Indices:
    """Return each row's parent, or the size for a root, after Liu. `lower` is by rows, and `upper` by columns."""
    size = len(lower[0]) - 1
    parent, ancestor = np.full(size, size), np.full(size, size)
    for row in range(size):
        for starts, indices, _ in (lower, upper):
            for entry in range(starts[row], starts[row + 1]):
                node = np.intp(indices[entry])
                while node < row:
                    above, ancestor[node] = ancestor[node], row
                    if above == size:
                        parent[node] = row
                    node = above
    return parent


@kernel
def regions_of(parent: Indices, most: int) -> Indices:
    """Number regions of at most so many rows. A row with a larger subtree gets -1, as does one more row at the end."""
    size = len(parent)
    subtree, region_of = np.full(size + 1, 1), np.full(size + 1, -1)
    for row in range(size):
        subtree[parent[row]] += subtree[row]
    region, filled = 0, 0
    for row in range(size - 1, -1, -1):
        region_of[row] = region_of[parent[row]]
        if region_of[row] < 0 and subtree[row] <= most:
            if filled + subtree[row] > most:
                region, filled = region + 1, 0
            region_of[row], filled = region, filled + subtree[row]
    return region_of


def by_region(labels: Indices, count: int) -> list[Indices]:
    """Return the positions of each label from 0 to count - 1, in rising order."""
    order = np.argsort(labels.astype(np.min_scalar_type(-count - 1)), kind="stable")  # short integers sort far quicker
    return np.split(order, np.searchsorted(labels[order], np.arange(count)))[1:]


@kernel
def with_border(lower: Compressed, members: Indices, entered: Indices) -> tuple[Indices, Indices]:
    """Return a region's rows, followed by others that are `entered` or on its border, and each row's place there."""
    starts, indices, _ = lower
    rows, place, count = np.empty(len(starts), np.intp), np.full(len(starts), -1), 0
    for listed in (members, entered):
        for row in listed:
            if place[row] < 0:
                rows[count], place[row], count = row, count, count + 1
    for column in members:
        for entry in range(starts[column], starts[column + 1]):
            row = np.intp(indices[entry])
            if place[row] < 0:
                rows[count], place[row], count = row, count, count + 1
    return rows[:count], place


@kernel
def restricted(triangle: Compressed, members: Indices, place: Indices, kept: int, size: int) -> Compressed:
    """Return the members' lines of a triangle within the first `kept` places, and then the identity's up to `size`."""
    starts, indices, values = triangle
    most = size
    for line in members:
        most += len(values[starts[line] : starts[line + 1]])
    new_starts, new_indices, new_values = np.zeros(size + 1, np.uintp), np.empty(most, np.uintp), np.empty(most)
    count = 0
    for line in range(size):
        if line < len(members):
            for entry in range(starts[members[line]], starts[members[line] + 1]):
                if 0 <= place[indices[entry]] < kept:
                    new_indices[count], new_values[count], count = place[indices[entry]], values[entry], count + 1
        else:
            new_indices[count], new_values[count], count = line, 1.0, count + 1
        new_starts[line + 1] = count
    return new_starts, new_indices, new_values
