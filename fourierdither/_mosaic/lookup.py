"""The compiled loop that applies a table of shared weights to many stamps.

With Q the inverse of the matrix, adding d to the noise of sample b turns the weights w into
w - Q[b] w[b] / c, and Q into Q - Q[b] Q[b]^T / c, where c = Q[b, b] + 1 / d (Sherman and Morrison
1950). So bad and noisy pixels need no new solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .._core.scalars import signed, single, unsigned
from .._scene.cutouts import Cutouts
from .._scene.lanes import LANES, Lanes, Rows, aligned_rows, load, spread, store, total
from .dealing import share_a_hole
from .direct import LEAST_PART
from .shared_weights import Table
from .stamps import SIDE, TIE, Stamps, locate_stamp
from .tile import Indices, Record, Sums, Tile, start_run

# With more bad or noisy samples in its window, a stamp is solved on its own at less cost.
_MOST_ODD = 24


class Window(NamedTuple):
    """Room for one stamp's samples."""

    values: Rows
    variances: Rows
    noise: Rows
    weights: Rows
    removals: Rows
    """For each odd sample, Q[b] / sqrt(c)."""
    odd: Indices
    scalars: NDArray[np.float32]
    """For each odd sample, 1 / sqrt(c), its quality, and w[b] / sqrt(c) at the present point."""

    @classmethod
    def of(cls, samples: int) -> Window:
        rows = -(-samples // LANES)
        values, variances, noise, weights = (aligned_rows(rows) for _ in range(4))
        lists = np.empty(samples + 1, np.int64), np.empty((_MOST_ODD, 3), np.float32)
        return cls(values, variances, noise, weights, aligned_rows(rows * _MOST_ODD), *lists)


@kernel
def apply_table(
    cutouts: Cutouts,
    tile: Tile,
    stamps: Stamps,
    wanted: Indices,
    table: Table,
    is_one_of_several: bool,
    window: Window,
    sums: Sums,
    record: Record,
) -> int:
    """Add one group's part in some stamps to the sums.

    Those that need a solve of their own are moved to the front of ``wanted``; return their number.
    """
    left, depth, seconds, is_recording = 0, 0.0, 0.0, len(record.factors) > 0
    for k in table.members:
        depth, seconds = depth + tile.weights[k], seconds + tile.seconds[k]
    for stamp in wanted:
        down = SIDE * (stamp // stamps.across - table.home // stamps.across)
        across = SIDE * (stamp % stamps.across - table.home % stamps.across)
        low, high, first, last = table.moves
        is_left, odd = not (low <= down <= high and first <= across <= last), 0
        if not is_left:
            odd = _fill_window(cutouts, tile, table, window, down, across)
            is_left = odd > _MOST_ODD
        if (odd or is_recording) and not is_left:
            is_left = _prepare_removals(tile, table, window, odd, down, across) < LEAST_PART * depth
        if is_one_of_several and odd >= len(table.members) and not is_left:
            x, y, _, _, _, _ = locate_stamp(cutouts, stamps, stamp)
            is_left = share_a_hole(cutouts, table.members, x, y)
        if is_left:
            wanted[left] = stamp
            left += 1
            continue
        point = stamps.first[stamp]
        while point >= 0:
            at = unsigned(point)
            v, u = stamps.phases[at, 0], stamps.phases[at, 1]
            if odd or is_recording:
                scale = _add_odd_point(tile, table, window, odd, v, u, depth, seconds, sums, at)
                if is_recording and record.factors[at]:
                    _record(table, window, down, across, scale, point, record)
            else:
                _add_point(table, window, v, u, depth, seconds, sums, at)
            point = stamps.following[at]
    return left


@inlined
def _fill_window(
    cutouts: Cutouts, tile: Tile, table: Table, window: Window, down: int, across: int
) -> int:
    """Read a stamp's samples, and list those that are bad or noisy. Return how many those are."""
    odd = unsigned(0)
    for n in range(unsigned(len(table.samples))):
        sample = unsigned(table.samples[n] + down * table.strides[n] + across)
        window.values[n // unsigned(LANES), n % unsigned(LANES)] = cutouts.value[sample]
        window.variances[n // unsigned(LANES), n % unsigned(LANES)] = cutouts.variance[sample]
        window.odd[odd] = n
        odd += unsigned(tile.quality[sample] < 1)
    return signed(odd)


@inlined
def _prepare_removals(
    tile: Tile, table: Table, window: Window, odd: int, down: int, across: int
) -> float:
    """Work out how to take out the odd samples. Return the least depth that a point can have."""
    rows, removals, scalars = len(table.noise), window.removals, window.scalars
    each, depth, last, least = len(table.samples) // len(table.members), 0.0, -1, 1.0
    for k in table.members:
        depth += tile.weights[k]
    for r in range(rows):
        store(window.noise, r, load(table.noise, r))
    for b in range(odd):
        n = window.odd[b]
        row, lane = unsigned(n) // unsigned(LANES), unsigned(n) % unsigned(LANES)
        quality = tile.quality[table.samples[n] + down * table.strides[n] + across]
        for r in range(rows):
            rest = load(table.precision, n * rows + r)
            for a in range(b):
                earlier = spread(removals[unsigned(a * rows) + row, lane])
                rest = rest - earlier * load(removals, a * rows + r)
            store(removals, b * rows + r, rest)
        kept = quality / ((1 - quality) * table.noise[row, lane])
        scalars[b, 0] = 1 / np.sqrt(removals[unsigned(b * rows) + row, lane] + kept)
        scalars[b, 1] = quality
        window.noise[row, lane] = table.noise[row, lane] / quality if quality > 0 else 0
        for r in range(rows):
            store(removals, b * rows + r, spread(scalars[b, 0]) * load(removals, b * rows + r))
        if max(abs(table.phases[n, 0] - 0.5), abs(table.phases[n, 1] - 0.5)) < 0.5 + 0.5 / SIDE:
            least, last = least if n // each == last else 1.0, n // each
            depth -= tile.weights[table.members[last]] * max(least - quality, 0)
            least = min(least, quality)
    return depth


@inlined
def _find_place(table: Table, v: float, u: float) -> tuple[int, int, float, float]:
    """Return the table's place before a point, the nearest one, and how far beyond the first."""
    steps = table.steps
    v, u = v * single(steps), u * single(steps)
    i, j = min(max(int(v), 0), steps - 1), min(max(int(u), 0), steps - 1)
    v, u = v - single(i), u - single(j)
    place = i * (steps + 1) + j
    return place, place + (v > 0.5) * (steps + 1) + (u > 0.5), v, u


@inlined
def _between(table: Table, place: int, r: int, down: Lanes, across: Lanes) -> Lanes:
    rows = len(table.noise)
    first, second = place * rows + r, (place + table.steps + 1) * rows + r
    near, far = load(table.weights, first), load(table.weights, second)
    near = near + across * (load(table.weights, first + rows) - near)
    far = far + across * (load(table.weights, second + rows) - far)
    return near + down * (far - near)


@inlined
def _add_point(
    table: Table,
    window: Window,
    v: float,
    u: float,
    depth: float,
    seconds: float,
    sums: Sums,
    at: int,
) -> None:
    place, nearest, v, u = _find_place(table, v, u)
    down, across = spread(v), spread(u)
    value = variance = spread(0)
    for r in range(len(table.noise)):
        weight = _between(table, place, r, down, across)
        value = value + weight * load(window.values, r)
        variance = variance + weight * weight * load(window.variances, r)
    scale = single(depth)
    sums.depth[at] += scale
    sums.value[at] += scale * total(value)
    sums.variance[at] += scale * scale * total(variance)
    sums.leakage[at] += scale * table.errors[unsigned(nearest), 0]
    sums.exposure[at] += single(seconds)


@inlined
def _add_odd_point(
    tile: Tile,
    table: Table,
    window: Window,
    odd: int,
    v: float,
    u: float,
    depth: float,
    seconds: float,
    sums: Sums,
    at: int,
) -> float:
    """Leave the weights in the window, and return what they are multiplied by in the sums."""
    rows, removals, scalars = len(table.noise), window.removals, window.scalars
    place, nearest, down, across = _find_place(table, v, u)
    for r in range(rows):
        store(window.weights, r, _between(table, place, r, spread(down), spread(across)))
    leakage, noise_before = table.errors[unsigned(nearest), 0], table.errors[unsigned(nearest), 1]
    miss, half = leakage * leakage + noise_before, single(0.5 / SIDE)
    tie = single(TIE / SIDE)
    for b in range(unsigned(odd)):
        n = unsigned(window.odd[b])
        row, lane = n // unsigned(LANES), n % unsigned(LANES)
        step = window.weights[row, lane]
        for a in range(b):
            step -= scalars[a, 2] * removals[a * unsigned(rows) + row, lane]
        scalars[b, 2] = step * scalars[b, 0]
        miss += scalars[b, 2] * scalars[b, 2]
        dy, dx = v - table.phases[n, 0] + tie, u - table.phases[n, 1] + tie
        if (-half <= dy) & (dy < half) & (-half <= dx) & (dx < half):
            k = table.members[signed(n) * len(table.members) // len(table.samples)]
            depth -= tile.weights[k] * (1 - scalars[b, 1])
            seconds -= tile.seconds[k] * (scalars[b, 1] == 0)
    added = noise = value = variance = spread(0)
    for r in range(rows):
        weight = load(window.weights, r)
        for b in range(unsigned(odd)):
            weight = weight - spread(scalars[b, 2]) * load(removals, signed(b) * rows + r)
        store(window.weights, r, weight)
        added, value = added + weight, value + weight * load(window.values, r)
        square = weight * weight
        noise = noise + square * load(window.noise, r)
        variance = variance + square * load(window.variances, r)
    scale = single(depth) / total(added)
    sums.depth[at] += single(depth)
    sums.value[at] += scale * total(value)
    sums.variance[at] += scale * scale * total(variance)
    sums.leakage[at] += single(depth) * np.sqrt(max(miss - total(noise), single(0)))
    sums.exposure[at] += single(seconds)
    return scale


@inlined
def _record(
    table: Table, window: Window, down: int, across: int, scale: float, point: int, record: Record
) -> None:
    start = start_run(record, point, len(table.samples))
    for n in range(len(table.samples) if start >= 0 else 0):
        record.sample[start + n] = table.samples[n] + down * table.strides[n] + across
        weight = window.weights[n // LANES, n % LANES]
        record.weight[start + n] = scale * record.factors[point] * weight
