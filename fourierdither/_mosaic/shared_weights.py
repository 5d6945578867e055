"""Weights that serve many stamps, where the frames are translations of each other.

Every stamp then has the same window. So the equations are solved once, for a table of places within
a stamp, at a twentieth of the cost of a solve for each.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from .._scene.cutouts import Cutouts
from .._scene.equations import Layout, solve
from .._scene.lanes import LANES, Rows, aligned_rows
from .direct import Batch, set_samples
from .stamps import SIDE, Stamps, locate_stamp
from .tile import Indices, Tile

# The equations are solved at places this far apart, in sigmas of the PSF, and splines give the
# table's, which are closer. Interpolating linearly between those lowers a star's peak by 0.1%.
_NODE_SPACING, _TABLE_SPACING = 0.33, 0.085
# Weights also have the detail of the sharpest scene that the model allows, whatever the PSF.
_WIDEST_PSF = 1.0


class Table(NamedTuple):
    """The weights of one group of frames. Vectors are padded to whole rows of lanes."""

    members: Indices
    home: int
    """The stamp around which ``samples`` lie."""
    moves: tuple[int, int, int, int]
    """The least and the most rows, and columns, that the window can move and stay on all."""
    samples: Indices
    strides: Indices
    """For each sample, the step to the next row of its cutout."""
    phases: NDArray[np.float32]
    """For each sample, its (y, x) in the terms of `Stamps.phases`."""
    steps: int
    weights: Rows
    """A vector for each of the (steps + 1)^2 places."""
    errors: NDArray[np.float32]
    """For each place, the leakage, and what the noise adds to its square."""
    noise: Rows
    precision: Rows
    """The inverse of the matrix, with which a bad sample is taken out."""


def make_table(
    cutouts: Cutouts,
    tile: Tile,
    stamps: Stamps,
    home: tuple[int, int],
    group: tuple[Indices, int],
    width: float,
    batch: Batch,
) -> Table:
    """Solve for the places within one stamp, as if none of its samples were bad.

    ``home`` is that stamp and its patch, and ``group`` the cutouts and the samples that each gives.
    ``width`` is the PSF's sigma in pixels. In ``tile``, all samples must have a quality of 1.
    """
    (members, window), systems = group, batch.systems
    width, size = min(width, _WIDEST_PSF), len(members) * window
    nodes, steps = (4 * round(SIDE / (4 * f * width)) for f in (_NODE_SPACING, _TABLE_SPACING))
    nodes, steps = min(nodes, 16) + 1, min(steps, 56)
    layout = Layout(len(members), window, -(-(nodes**2) // LANES))
    x, y, *elements = locate_stamp(cutouts, stamps, home[0])
    depth = float(tile.weights[members].sum())
    set_samples(cutouts, tile, members, x, y, home[1], depth, layout, batch, 0)
    for rows in (
        systems.x,
        systems.y,
        systems.noise,
        systems.blur,
        systems.share,
        systems.mismatch,
    ):
        rows[:size] = rows[:size, :1]

    # The lanes hold one system, and each takes its part of the nodes and of the inverse's rows.
    jacobian = np.reshape(elements, (2, 2)) * SIDE
    places = np.resize((jacobian @ _nodes(nodes)).T, (layout.targets, LANES, 2))
    systems.target_x[: layout.targets], systems.target_y[: layout.targets] = places.transpose(
        2, 0, 1
    )
    systems.target_blur[: 3 * layout.targets] = np.tile(tile.target, layout.targets)[:, None]
    own = np.arange(-layout.targets * LANES, size + -size % LANES).reshape(-1, LANES)
    solve(systems, tile.priors, layout, np.where((own >= 0) & (own < size), own, -1))
    weights = _by_target(systems.weights[: layout.targets * size], size)[: nodes**2]
    inverse = systems.matrix[(size + layout.targets) * (size + 1) : (size + len(own)) * (size + 1)]
    noise = systems.noise[:size, 0]
    leakage = np.sqrt(systems.miss[: layout.targets].ravel()[: nodes**2])
    errors = np.column_stack([leakage, weights**2 @ noise])

    samples, owners = batch.samples[0, :size].copy(), members.repeat(window)
    heights, widths = np.diff(cutouts.boxes[owners])[:, ::2].T
    rows, columns = np.divmod(samples - cutouts.start[owners], widths)
    moves = -rows.min(), (heights - 1 - rows).min(), -columns.min(), (widths - 1 - columns).min()
    phases = np.linalg.solve(jacobian, [systems.x[:size, 0], systems.y[:size, 0]])[::-1].T + 0.5
    padded = _as_rows(weights).reshape(nodes**2, -1)
    table = aligned_rows((steps + 1) ** 2 * padded.shape[1] // LANES, zeros=False)
    _interpolate(padded, _spline(nodes, steps, 5), table)
    return Table(
        members,
        home[0],
        tuple(map(int, moves)),  # type: ignore[arg-type]
        samples,
        np.ascontiguousarray(widths),
        np.ascontiguousarray(phases, np.float32),
        steps,
        table,
        _interpolate(errors, _spline(nodes, steps, 1), np.empty(((steps + 1) ** 2, 2), np.float32)),
        _as_rows(noise[None]),
        _as_rows(_by_target(inverse, size + 1)[:size, :size]),
    )


@cache
def _nodes(count: int) -> NDArray[np.float64]:
    """Return the x and the y of the nodes from the middle of a stamp whose side is 1."""
    return np.indices((count, count))[::-1].reshape(2, -1) / (count - 1) - 0.5


@cache
def _spline(nodes: int, steps: int, degree: int) -> NDArray[np.float32]:
    """Return the matrix that takes values at the nodes along one axis to the table's places."""
    spline = make_interp_spline(np.linspace(0, 1, nodes), np.eye(nodes), degree)
    return np.asarray(spline(np.linspace(0, 1, steps + 1)), np.float32)


def _interpolate(values: Rows, spline: NDArray[np.float32], out: Rows) -> Rows:
    places, nodes = spline.shape
    along_y = (spline @ values.reshape(nodes, -1)).reshape(places, nodes, -1)
    np.matmul(spline, along_y, out=out.reshape(places, places, -1))
    return out


def _by_target(rows: Rows, length: int) -> NDArray[np.float32]:
    """Return the vectors of this length that lie in the lanes, as those of one system."""
    return rows.reshape(-1, length, LANES).transpose(0, 2, 1).reshape(-1, length)


def _as_rows(vectors: NDArray[np.float32]) -> Rows:
    count, length = vectors.shape
    rows = aligned_rows(count * -(-length // LANES))
    rows.reshape(count, -1)[:, :length] = vectors
    return rows
