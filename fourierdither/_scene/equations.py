"""The weights that best predict a scene at some targets from the samples around them.

With C the covariance of `SceneModel`, N each sample's noise over the scene's variance, and F_ij = 1
where samples i and j are of one frame, the weights of a target are

    w = (A + N + L + s F)^-1 (b + L + s f)

    A_ij = (1 + e F_ij) C(x_i - x_j),    b_i = C(x_i - x_target)

e is the part of the scene that each frame has to itself, since its PSF is not quite the model's. L
is the variance of the sky's level, and makes the weights add up to one. s is that of each frame's
own sky, and holds a frame's weights at its share f. This is kriging, and it is IMCOM (Rowe, Hirata
and Rhodes 2011, ApJ 741, 46) with PSFs that are measured.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .._core.scalars import single, unsigned
from .cholesky import factor, substitute_back
from .covariance import TERMS
from .lanes import (
    LANES,
    Lanes,
    Rows,
    aligned_rows,
    larger,
    load,
    power_of_two,
    root,
    spread,
    store,
    total,
)

# L. A larger one frees the level no further to speak of, and costs single precision its digits.
FREEDOM = 4.0
# Below this noise, rounding in single precision would outweigh it.
LEAST_NOISE = 2e-5
# The noise of a sample that is bad or off its frame, which leaves it no weight.
UNUSED = 1e9
_HALF_LOG2_E = 0.5 / np.log(2)

Terms = NDArray[np.float32]


class Priors(NamedTuple):
    """What is assumed of the scene and of the frames."""

    terms: Terms
    skies: float
    """s."""


class Layout(NamedTuple):
    """The shape that all lanes of a batch share. Each frame's samples lie together."""

    frames: int
    window: int
    """Samples of each frame; a multiple of 4."""
    targets: int


class Systems(NamedTuple):
    """Room for `LANES` systems. Each array is (rows, LANES)."""

    x: Rows
    y: Rows
    noise: Rows
    blur: Rows
    """Three rows for each frame."""
    share: Rows
    """f, for each frame."""
    mismatch: Rows
    """e, for each frame."""
    target_x: Rows
    target_y: Rows
    target_blur: Rows
    gaussians: Rows
    """For one pair of blurs, the height and the three factors in the exponent of each term."""
    matrix: Rows
    """The Cholesky factor, and after it a row for each target. Rows are one longer than needed."""
    overlaps: Rows
    """b, in row ``target * size + sample``."""
    weights: Rows
    """w, in row ``target * size + sample``. Each target's weights add up to one."""
    miss: Rows
    """For each target, the variance that the unknown scene leaves."""

    @classmethod
    def of(cls, samples: int, targets: int) -> Systems:
        samples, targets = -(-samples // 4) * 4, -(-targets // 4) * 4
        rows = [samples] * 6 + [targets, targets, 3 * targets, 4 * TERMS]
        rows += [(samples + targets) * (samples + 1), targets * samples, targets * samples, targets]
        return cls(*map(aligned_rows, rows))


@kernel
def solve(systems: Systems, priors: Priors, layout: Layout, own: NDArray[np.int64]) -> None:
    """Solve every lane.

    ``own`` may have a row for each target, and more. Where it is not -1, that row of the matrix is
    solved for the unit vector of that sample, and so ends as a row of the inverse, Q. For a target,
    which must then lie at that sample i, the weights are those without it: -Q_ij / Q_ii.
    """
    size, matrix = layout.frames * layout.window, systems.matrix
    rows = (max(layout.targets, len(own)) + 3) // 4 * 4
    _set_samples(systems, priors, layout)
    _set_targets(systems, priors, layout)
    for t in range(layout.targets, rows):
        for j in range(size):
            store(matrix, (size + t) * (size + 1) + j, spread(0))
    for t in range(len(own)):
        row = (size + t) * (size + 1)
        for lane in range(LANES):
            if own[t, lane] >= 0:
                for j in range(unsigned(row), unsigned(row + size)):
                    matrix[j, lane] = 0
                matrix[row + own[t, lane], lane] = 1
    factor(matrix, systems.noise, size, rows)
    substitute_back(matrix, size, rows)
    for t in range(min(len(own), layout.targets)):
        row = (size + t) * (size + 1)
        for lane in range(LANES):
            if own[t, lane] >= 0:
                scale = single(-1) / matrix[row + own[t, lane], lane]
                for j in range(unsigned(row), unsigned(row + size)):
                    matrix[j, lane] *= scale
                matrix[row + own[t, lane], lane] = 0
    _finish(systems, priors.skies, layout)


@inlined
def _set_samples(systems: Systems, priors: Priors, layout: Layout) -> None:
    """Write the lower half of the matrix."""
    window, stride, matrix = layout.window, layout.frames * layout.window + 1, systems.matrix
    for a in range(layout.frames):
        for b in range(a + 1):
            _blur_terms(priors.terms, systems.blur, a, systems.blur, b, systems.gaussians)
            for k in range(len(priors.terms) if a == b else 0):
                height = load(systems.gaussians, 4 * k) * (spread(1) + load(systems.mismatch, a))
                store(systems.gaussians, 4 * k, height)
            level = spread(FREEDOM + priors.skies * (a == b))
            for i in range(a * window, (a + 1) * window):
                x, y = load(systems.x, i), load(systems.y, i)
                for j in range(b * window, min((b + 1) * window, i + 1), 2):
                    first, second = _covariances(systems, len(priors.terms), x, y, j)
                    store(matrix, i * stride + j, first + level)
                    store(matrix, i * stride + j + 1, second + level)
    for i in range(stride - 1):
        store(matrix, i * stride + i, load(matrix, i * stride + i) + load(systems.noise, i))


@inlined
def _set_targets(systems: Systems, priors: Priors, layout: Layout) -> None:
    """Write the targets' rows, and each one's own variance as its miss."""
    size, blurs, gaussians = layout.frames * layout.window, systems.target_blur, systems.gaussians
    variance = spread(0)
    for t in range(layout.targets):
        if t == 0 or _differ(blurs, t):
            _blur_terms(priors.terms, blurs, t, blurs, t, gaussians)
            variance = spread(0)
            for k in range(len(priors.terms)):
                variance = variance + load(gaussians, 4 * k)
        store(systems.miss, t, variance)
    for a in range(layout.frames):
        level = spread(FREEDOM) + spread(priors.skies) * load(systems.share, a)
        for t in range(layout.targets):
            if t == 0 or _differ(blurs, t):
                _blur_terms(priors.terms, blurs, t, systems.blur, a, gaussians)
            x, y = load(systems.target_x, t), load(systems.target_y, t)
            row = (size + t) * (size + 1)
            for j in range(a * layout.window, (a + 1) * layout.window, 2):
                first, second = _covariances(systems, len(priors.terms), x, y, j)
                store(systems.overlaps, t * size + j, first)
                store(systems.overlaps, t * size + j + 1, second)
                store(systems.matrix, row + j, first + level)
                store(systems.matrix, row + j + 1, second + level)


@inlined
def _differ(blurs: Rows, t: int) -> bool:
    """Tell whether blur t differs from the one before it, in any lane."""
    squares = spread(0)
    for row in range(3 * t, 3 * t + 3):
        step = load(blurs, row) - load(blurs, row - 3)
        squares = squares + step * step
    return total(squares) > 0


@kernel
def _blur_terms(terms: Terms, first: Rows, a: int, second: Rows, b: int, out: Rows) -> None:
    """Write the Gaussians under the sum of blur a of the first rows and blur b of the second."""
    xx = load(first, 3 * a) + load(second, 3 * b)
    xy = load(first, 3 * a + 1) + load(second, 3 * b + 1)
    yy = load(first, 3 * a + 2) + load(second, 3 * b + 2)
    for k in range(len(terms)):
        across, down = xx + spread(terms[k, 1]), yy + spread(terms[k, 1])
        density = spread(1) / root(larger(across * down - xy * xy, spread(1e-12)))
        steepness = spread(-_HALF_LOG2_E) * density * density
        store(out, 4 * k, spread(terms[k, 0] / (2 * np.pi)) * density)
        store(out, 4 * k + 1, steepness * down)
        store(out, 4 * k + 2, steepness * spread(-2) * xy)
        store(out, 4 * k + 3, steepness * across)


@inlined
def _covariances(systems: Systems, terms: int, x: Lanes, y: Lanes, j: int) -> tuple[Lanes, Lanes]:
    """Return C between a place and samples j and j + 1."""
    u, v = load(systems.x, j) - x, load(systems.y, j) - y
    p, q = load(systems.x, j + 1) - x, load(systems.y, j + 1) - y
    uu, uv, vv, pp, pq, qq = u * u, u * v, v * v, p * p, p * q, q * q
    first = second = spread(0)
    for k in range(terms):
        height, a = load(systems.gaussians, 4 * k), load(systems.gaussians, 4 * k + 1)
        b, c = load(systems.gaussians, 4 * k + 2), load(systems.gaussians, 4 * k + 3)
        first = first + height * power_of_two(a * uu + b * uv + c * vv)
        second = second + height * power_of_two(a * pp + b * pq + c * qq)
    return first, second


@inlined
def _finish(systems: Systems, skies: float, layout: Layout) -> None:
    """Scale the weights to a sum of one, and work out C(0) - 2 w.b + w.A.w from the equations."""
    zero, one, size = spread(0), spread(1), layout.frames * layout.window
    for t in range(layout.targets):
        row = (size + t) * (size + 1)
        added = explained = noise = unequal = zero
        for a in range(layout.frames):
            part = zero
            for j in range(a * layout.window, (a + 1) * layout.window):
                weight = load(systems.matrix, row + j)
                part = part + weight
                explained = explained + weight * load(systems.overlaps, t * size + j)
                noise = noise + weight * weight * load(systems.noise, j)
            added, unequal = added + part, unequal + part * (load(systems.share, a) - part)
        scale = one / added
        levels = spread(FREEDOM) * added * (one - added) + spread(skies) * unequal
        miss = load(systems.miss, t) - (explained + explained) * scale
        store(systems.miss, t, larger(miss + (explained - noise + levels) * scale * scale, zero))
        for j in range(size):
            store(systems.weights, t * size + j, load(systems.matrix, row + j) * scale)
