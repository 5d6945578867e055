"""The compiled loops of `interpolation`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import compiled, inlined, kernel
from .._scene.lanes import LANES, load, load_at, spread, spread_at, store_at, total

# What a pixel of a cutout can be.
GOOD, MASKED, BLANK = 0, 1, 2
# Unsigned steps for indices, which spare each read the test for a negative one.
_1, _2, _3, _4, _5 = np.arange(1, 6, dtype=np.uint64)
# Column k is the weight of a quintic spline's k-th term, in falling powers of the fraction.
QUINTIC = np.zeros((6, LANES), np.float32)
QUINTIC[:, :6] = np.divide(
    [
        [-1, 5, -10, 10, -5, 1],
        [5, -20, 30, -20, 5, 0],
        [-10, 20, 0, -20, 10, 0],
        [10, 20, -60, 20, 10, 0],
        [-5, -50, 0, 50, 5, 0],
        [1, 26, 66, 26, 1, 0],
    ],
    120,
)


@compiled
def fill_from_nearest(planes: NDArray[np.floating], holes: NDArray[np.intp]) -> None:
    """Give each hole the values of the nearest other pixel, by steps along the axes.

    ``planes`` is (n, ny, nx), and ``holes`` are flat indices in rising order. One sweep brings
    values from below and from the left, and a second from the other sides.
    """
    count, ny, nx = planes.shape
    flat = planes.reshape(count, -1)
    distance = np.zeros(ny * nx, np.int32)
    for hole in holes:
        distance[hole] = ny + nx
    for step in (1, -1):
        for i in range(len(holes)):
            hole = holes[i if step == 1 else len(holes) - 1 - i]
            source = hole - step * nx if 0 <= hole - step * nx < ny * nx else hole
            if 0 <= hole % nx - step < nx and distance[hole - step] < distance[source]:
                source = hole - step
            if distance[source] + 1 < distance[hole]:
                distance[hole] = distance[source] + 1
                for n in range(count):
                    flat[n, hole] = flat[n, source]


@compiled
def add_ringing(
    image: NDArray[np.floating],
    holes: NDArray[np.intp],
    reach: int,
    limit: float,
    taps: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None:
    """Add up the squared errors that holes could cause, over ``limit`` squared.

    A hole may be wrong by the range of the values within ``reach`` of it, and spreads that by
    ``taps`` along both axes, from its own index in ``out`` onward.
    """
    ny, nx = image.shape
    line = np.zeros(out.shape[1], np.float32)
    first = nx
    for n, hole in enumerate(holes):
        row, column = hole // nx, hole % nx
        low = high = image[row, column]
        for y in range(max(row - reach, 0), min(row + reach + 1, ny)):
            for x in range(max(column - reach, 0), min(column + reach + 1, nx)):
                value = image[np.uint64(y), np.uint64(x)]
                low, high = min(low, value), max(high, value)
        _add_multiple(line[column:], taps, np.float32(((high - low) / limit) ** 2))
        first = min(first, column)
        following = holes[n + 1] if n + 1 < len(holes) else ny * nx
        if following // nx > row or following - hole > len(taps):
            run = line[first : column + len(taps)]
            for k, tap in enumerate(taps):
                _add_multiple(out[row + k, first:], run, tap)
            run[:] = 0
            first = nx


@compiled
def _add_multiple(
    out: NDArray[np.float32], values: NDArray[np.float32], factor: np.float32
) -> None:
    for n in range(len(values)):
        out[n] += factor * values[n]


@compiled
def sample_spline(
    terms: NDArray[np.floating],
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    out: NDArray[np.floating],
) -> None:
    """Evaluate a quintic B-spline, whose term [j, i] is centred on (x, y) = (i / 2, j / 2).

    Positions too near its edge get some finite value.
    """
    ny, nx = terms.shape
    flat, length = terms.reshape(-1), x.shape[1]
    starts = np.empty(length, np.uint32)
    across, down = np.empty((6, length), terms.dtype), np.empty((6, length), terms.dtype)
    for row in range(x.shape[0]):
        # The weights have loops of their own, so that the processor does many at once.
        for n in range(length):
            u = min(max(2 * x[row, n], 2.0), nx - 4.0)
            v = min(max(2 * y[row, n], 2.0), ny - 4.0)
            i, j = np.floor(u), np.floor(v)
            starts[n] = np.int32((j - 2) * nx + i - 2)
            across[0, n], down[0, n] = u - i, v - j
        _quintic_weights(across)
        _quintic_weights(down)
        for n in range(length):
            w0, w1, w2 = across[0, n], across[1, n], across[2, n]
            w3, w4, w5 = across[3, n], across[4, n], across[5, n]
            value = w0 - w0
            at = np.uint64(starts[n])
            for k in range(6):
                left = w0 * flat[at] + w1 * flat[at + _1] + w2 * flat[at + _2]
                right = w3 * flat[at + _3] + w4 * flat[at + _4] + w5 * flat[at + _5]
                value += down[k, n] * (left + right)
                at += np.uint64(nx)
            out[row, n] = value


@kernel
def sample_single_spline(
    terms: Any, x: Any, y: Any, quintic: Any, starts: Any, room: Any, out: Any
) -> None:
    """Like `sample_spline` in single precision, with the six terms of a row in one vector.

    ``terms`` ends with a spare row. ``starts`` has a place for each column of ``x``, and ``room``
    has 2 + `LANES`.
    """
    ny, nx, length = len(terms) - 1, terms.shape[1], x.shape[1]
    for row in range(x.shape[0]):
        for n in range(length):
            u = min(max(2 * x[row, n], 2.0), nx - 4.0)
            v = min(max(2 * y[row, n], 2.0), ny - 4.0)
            i, j = np.floor(u), np.floor(v)
            starts[n] = np.int32((j - 2) * nx + i - 2)
            room[0, n], room[1, n] = u - i, v - j
        for n in range(length):
            store_at(room, 2 * length + n * LANES, _weights(quintic, spread(room[1, n])))
        for n in range(length):
            sums, down = spread(0), 2 * length + n * LANES
            for k in range(6):
                sums = sums + spread_at(room, down + k) * load_at(terms, starts[n] + k * nx)
            out[row, n] = total(sums * _weights(quintic, spread(room[0, n])))


@inlined
def _weights(quintic: Any, fraction: Any) -> Any:
    weights = load(quintic, 0)
    for power in range(1, 6):
        weights = weights * fraction + load(quintic, power)
    return weights


@compiled
def _quintic_weights(weights: NDArray[np.floating]) -> None:
    """Turn the fractions in the first row into the weights of six terms."""
    w0, w1, w2, w3, w4, w5 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    for n in range(len(w0)):
        t = np.float64(w0[n])
        s = 1 - t
        w0[n] = s * s * s * s * s * (1 / 120)
        w1[n] = (1 + s * (5 + s * (10 + s * (10 + s * (5 - 5 * s))))) * (1 / 120)
        w2[n] = (26 + s * (50 + s * (20 + s * (-20 + s * (10 * s - 20))))) * (1 / 120)
        w3[n] = (26 + t * (50 + t * (20 + t * (-20 + t * (10 * t - 20))))) * (1 / 120)
        w4[n] = (1 + t * (5 + t * (10 + t * (10 + t * (5 - 5 * t))))) * (1 / 120)
        w5[n] = t * t * t * t * t * (1 / 120)


@compiled
def sample_variance_and_flags(
    variance: NDArray[np.floating],
    flags: NDArray[np.uint8],
    lost_halfway: float,
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    out: NDArray[np.floating],
    out_flags: NDArray[np.uint8],
) -> None:
    """Take the nearest flag, and the variance bilinearly, less what interpolation takes from it.

    A wave at the Nyquist frequency is whole on the pixels and nil halfway between them, so white
    noise loses ``lost_halfway * sin(pi x)^2`` of its variance along each axis.
    """
    ny, nx = flags.shape
    values, flat_flags, length = variance.reshape(-1), flags.reshape(-1), x.shape[1]
    corners, nearest = np.empty(length, np.uint32), np.empty(length, np.uint32)
    across, down, kept = np.empty(length), np.empty(length), np.empty(length)
    for row in range(x.shape[0]):
        for n in range(length):
            u, v = min(max(x[row, n], 0.0), nx - 2.0), min(max(y[row, n], 0.0), ny - 2.0)
            i, j = np.floor(u), np.floor(v)
            corners[n] = np.int32(j * nx + i)
            nearest[n] = np.int32(np.floor(v + 0.5) * nx + np.floor(u + 0.5))
            across[n], down[n] = u - i, v - j
        for n in range(length):
            # With p = t (1 - t), this polynomial is sin(pi t) to 0.001.
            p, q = across[n] * (1 - across[n]), down[n] * (1 - down[n])
            p, q = p * (3.1 + 3.6 * p), q * (3.1 + 3.6 * q)
            kept[n] = (1 - lost_halfway * p * p) * (1 - lost_halfway * q * q)
        for n in range(length):
            low, high = np.uint64(corners[n]), np.uint64(corners[n] + nx)
            below = values[low] + across[n] * (values[low + _1] - values[low])
            above = values[high] + across[n] * (values[high + _1] - values[high])
            out[row, n] = (below + down[n] * (above - below)) * kept[n]
            out_flags[row, n] = flat_flags[nearest[n]]
