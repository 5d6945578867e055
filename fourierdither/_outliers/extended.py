"""The search for outliers that are wide and faint: the halos of snowballs, and trails.

No one pixel of these stands out, and their own neighbours predict them well. So each frame is
compared with the others in bins, and the bins are summed over round patches and along lines.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.compiled import kernel
from .._scene.cutouts import Cutouts
from .forecast import Forecast
from .forecast_loops import Values

# The side of a bin, in pixels of the plane.
_BIN = 4
# No bin counts for more sigmas than this, so that it takes several to make an outlier.
_CLIP = 4.0
# So many patches and lines are tried that they must pass this many times the threshold.
_STRICTER = 1.3
# The sigma of a Gaussian patch, in bins. A patch is grown while it passes the second figure.
_PATCH, _FAINT_RIM = 1.0, 2.0
# The light of sources differs between frames by up to this share, as a star's halo does with the
# seeing. An outlier must exceed that.
_SOURCE_SHARE = 0.5
# Directions of lines; with these a line strays by less than a bin within a box.
_DIRECTIONS = 96
_MOST_TRAILS, _FEWEST_BINS = 4, 8
# Each bin adds this to a strip's sum besides its score, so that one sum counts the bins too.
_TALLY = 2048.0
# A trail's profile is measured out to this many pixels from its middle.
_WIDEST = 12


class _Bins(NamedTuple):
    """Images of bins, one for each cutout."""

    score: NDArray[np.float32]
    """How many sigmas the frame lies above the others; 0 where that is unknown."""
    known: NDArray[np.float32]
    """1 or 0."""
    light: NDArray[np.float32]
    """How far the others lie above the sky, in the same sigmas."""


def find_extended(
    forecast: Forecast, hits: NDArray[np.bool_], stars: NDArray[np.bool_], threshold: float
) -> NDArray[np.bool_]:
    """Return which samples lie in a halo or a trail that one frame alone shows.

    ``stars`` are those that are known to differ between frames, and are left out.
    """
    cutouts, missing = forecast.cutouts, forecast.cutouts.bad | hits | stars
    found = np.zeros(len(hits), bool)
    if len(cutouts.frame) < 2 or not np.any(forecast.depth > 1):
        return found
    bins, limit = _compare(forecast, missing), _STRICTER * threshold
    # Bins that are full of hits are the middle of whatever lies around them.
    high = np.flatnonzero(hits)
    high = high[forecast.excess[high] > 0]
    y, x = np.divmod(forecast.place[high], forecast.area.shape[1])
    index = np.ravel_multi_index((cutouts.owners(high), y // _BIN, x // _BIN), bins.score.shape)
    full = np.flatnonzero(np.bincount(index) > 0.75 * _BIN**2)
    bins.score.ravel()[full], bins.known.ravel()[full] = 4 * _CLIP, 1
    patches = _patches(bins, limit)
    for k in range(len(cutouts.frame)):
        own = slice(cutouts.start[k], cutouts.start[k + 1])
        if patches[k].any():
            y, x = np.divmod(forecast.place[own], forecast.area.shape[1])
            found[own] = patches[k][y // _BIN, x // _BIN]
        for line in _lines(bins, k, patches[k], limit):
            found[own] |= _trail(forecast, own, missing[own], *line)
    # The last frame at a place is never given up.
    samples = np.flatnonzero(found)
    found[samples] = ~(cutouts.bad[samples] | stars[samples]) & (
        forecast.at(forecast.depth, samples) > 1
    )
    return found


def _compare(forecast: Forecast, missing: NDArray[np.bool_]) -> _Bins:
    cutouts, scene = forecast.cutouts, forecast.scene
    shape = [-(-side // _BIN) for side in scene.shape]
    sums = np.zeros((3, len(cutouts.frame), *shape), np.float32)
    _add_to_bins(cutouts, missing, scene, forecast.near, sums)
    weight, total, level = sums
    with np.errstate(all="ignore"):
        others = weight.sum(axis=0) - weight
        others_mean = (total.sum(axis=0) - total) / others
        known = (weight > 0) & (others > 0.02 * weight)
        sigma = np.sqrt(1 / weight + 1 / others)
        difference = total / weight - others_mean
        light = level / weight + others_mean
    score, shine = np.zeros((2, *weight.shape), np.float32)
    for k, own in enumerate(known):
        if np.count_nonzero(own) > _FEWEST_BINS:
            values, lights, sigmas = difference[k][own], light[k][own], sigma[k][own]
            values = (values - _middle(values)) / sigmas
            values /= _scatter(values)
            score[k][own], shine[k][own] = values, (lights - _middle(lights)) / sigmas
    return _Bins(score, known.astype(np.float32), shine)


def _middle(values: Values) -> float:
    """Return the median of a sample of the values."""
    some = np.sort(values[:: 1 + len(values) // 600])
    return float(some[len(some) // 2]) if len(some) else 0.0


def _scatter(scores: Values) -> float:
    """Return the robust scatter, or 1 if that is more. Stripes and flat fields add to the noise."""
    return max(_middle(np.abs(scores)) / 0.6745, 1.0)


@kernel
def _add_to_bins(
    cutouts: Cutouts, missing: NDArray[np.bool_], scene: Values, near: Values, sums: Values
) -> None:
    """Add up weights, and with them the samples less the rough scene, and that scene."""
    height, width = scene.shape
    for k in range(len(cutouts.frame)):
        for sample in range(np.uint64(cutouts.start[k]), np.uint64(cutouts.start[k + 1])):
            x, y = cutouts.x[sample] + np.float32(0.5), cutouts.y[sample] + np.float32(0.5)
            if missing[sample] or not (0 <= x < width and 0 <= y < height):
                continue
            column, row = np.uint32(x), np.uint32(y)
            level, steep = scene[row, column], near[row, column]
            if not np.isnan(level):
                # The rough scene is wrong by a good share of its range.
                weight = np.float32(1) / (cutouts.variance[sample] + np.float32(0.25) * steep**2)
                column, row = column // np.uint32(_BIN), row // np.uint32(_BIN)
                sums[0, k, row, column] += weight
                sums[1, k, row, column] += weight * (cutouts.value[sample] - level)
                sums[2, k, row, column] += weight * level


def _smooth(images: Values, sigma: float) -> Values:
    return _gaussians(images.shape[-2], sigma) @ images @ _gaussians(images.shape[-1], sigma)


@lru_cache(maxsize=32)
def _gaussians(size: int, sigma: float) -> NDArray[np.float32]:
    terms = np.exp(-0.5 * (np.subtract.outer(np.arange(size), np.arange(size)) / sigma) ** 2)
    # Tiny terms would be slow to multiply.
    return (terms * (terms > 1e-4)).astype(np.float32)


def _is_own(heights: Values, k: int, light: Values | float) -> NDArray[np.bool_]:
    """Whether the k-th of some frames' heights over the others is a flaw of that frame.

    A flaw of another frame shows in it more weakly, with the other sign. Nor is it a flaw to lie
    above others that show a shadow, or a little above others that show a source.
    """
    rivals = np.abs(np.delete(heights, k, 0)).max(axis=0)
    return heights[k] > np.maximum(0.9 * rivals, np.maximum(_SOURCE_SHARE * light, -1.5 * light))


def _patches(bins: _Bins, limit: float) -> NDArray[np.bool_]:
    """Return the bins of round outliers, grown to where they fade into the noise."""
    found = np.zeros(bins.score.shape, bool)
    noise = np.sqrt(np.maximum(_smooth(bins.known, _PATCH / np.sqrt(2)), 1))
    scores = _smooth(np.clip(bins.score, -_CLIP, _CLIP), _PATCH) / noise
    for k in np.flatnonzero(scores.max(axis=(1, 2)) > limit).tolist():
        own = scores[k] / _scatter(scores[k][bins.known[k] > 0])
        is_own = _is_own(_smooth(bins.score, _PATCH), k, _smooth(bins.light[k], _PATCH))
        labels = ndimage.label((own > _FAINT_RIM) & is_own)[0]
        found[k] = np.isin(labels, labels[(own > limit) & is_own])
    return found


def _lines(
    bins: _Bins, k: int, taken: NDArray[np.bool_], limit: float
) -> Iterator[tuple[float, float, float, float]]:
    """Yield the (angle, distance, start, end) of a cutout's trails, in pixels."""
    rows, columns = np.nonzero((bins.known[k] > 0) & ~taken)
    if len(rows) <= _FEWEST_BINS:
        return
    scores, light = (
        np.clip(bins.score[k][rows, columns], -_CLIP, _CLIP),
        bins.light[k][rows, columns],
    )
    scores[_SOURCE_SHARE * light > _CLIP] = 0
    x, y = columns.astype(np.float32) + 0.5, rows.astype(np.float32) + 0.5
    angles = np.arange(_DIRECTIONS, dtype=np.float32) * np.float32(np.pi / _DIRECTIONS)
    cos, sin, reach = np.cos(angles), np.sin(angles), int(np.hypot(*taken.shape)) + 2
    for _ in range(_MOST_TRAILS):
        sigmas = np.zeros((_DIRECTIONS, 4 * reach), np.float32)
        _score_lines(x, y, scores, cos, sin, np.empty(_DIRECTIONS, np.uint32), sigmas)
        turn, strip = np.unravel_index(sigmas.argmax(), sigmas.shape)
        if sigmas[turn, strip] < limit * _scatter(sigmas[turn][sigmas[turn] != 0]):
            return
        distance = (int(strip) + 1.5) / 2 - reach
        off, along = x * cos[turn] + y * sin[turn] - distance, y * cos[turn] - x * sin[turn]
        on = np.flatnonzero(np.abs(off) < 0.76)
        run = on[_brightest_run(along[on], scores[on])]
        start, end = float(along[run].min()) - 2, float(along[run].max()) + 2
        abreast = (along > start) & (along < end)
        # A trail has sky on both sides, unlike a step or a glow along an edge.
        flanks = [scores[abreast & (np.abs(off - side) < 1)] for side in (-3.0, 3.0)]
        is_ridge = all(
            len(flank) > len(run) / 4 and flank.mean() < scores[run].mean() / 2 for flank in flanks
        )
        heights = bins.score[:, rows[run], columns[run]].mean(axis=1)
        if is_ridge and _is_own(heights, k, _middle(light[run])):
            yield float(angles[turn]), _BIN * distance, _BIN * start, _BIN * end
        scores[abreast & (np.abs(off) < 2)] = 0


@kernel
def _score_lines(
    x: Values,
    y: Values,
    scores: Values,
    cos: Values,
    sin: Values,
    strips: NDArray[np.uint32],
    out: Values,
) -> None:
    """Write the sigmas of strips a bin and a half wide, by direction and half bins of distance."""
    middle, tally = np.float32(out.shape[1] // 2), np.float32(_TALLY)
    for n in range(len(scores)):
        # One bin's strips all differ, so no sum waits for the one before it.
        across, down, score = x[n] + x[n], y[n] + y[n], scores[n] + tally
        for turn in range(len(cos)):
            strips[turn] = np.int32(across * cos[turn] + down * sin[turn] + middle)
        for turn in range(len(cos)):
            out[turn, strips[turn]] += score
    for turn in range(len(cos)):
        for strip in range(out.shape[1] - 2):
            total = out[turn, strip] + out[turn, strip + 1] + out[turn, strip + 2]
            count = np.floor(total / tally + np.float32(0.5))
            out[turn, strip] = (total - count * tally) / np.sqrt(
                max(count, np.float32(_FEWEST_BINS))
            )


def _brightest_run(along: Values, scores: Values) -> NDArray[np.intp]:
    """Return the bins of the stretch that holds the trail; a gap must be long to end it."""
    order = np.argsort(along)
    gained = np.concatenate([[0], np.cumsum(scores[order] - 0.3 * scores.mean())])
    end = int(np.argmax(gained - np.minimum.accumulate(gained)))
    return order[int(np.argmin(gained[: end + 1])) : end]


def _trail(
    forecast: Forecast,
    own: slice,
    missing: NDArray[np.bool_],
    angle: float,
    distance: float,
    start: float,
    end: float,
) -> NDArray[np.bool_]:
    """Return which of a cutout's samples lie on a line, as far from it as its profile shows."""
    x, y = forecast.cutouts.x[own] + 0.5, forecast.cutouts.y[own] + 0.5
    off = np.floor(x * np.cos(angle) + y * np.sin(angle) - distance).astype(int) + _WIDEST
    along = y * np.cos(angle) - x * np.sin(angle)
    near = (off >= 0) & (off < 2 * _WIDEST) & (along > start) & (along < end)
    usable = near & ~missing & forecast.quiet.take(forecast.place[own])
    excess = np.clip(forecast.excess[own][usable], -_CLIP, 2 * _CLIP)
    counts = np.bincount(off[usable], minlength=2 * _WIDEST)
    means = np.bincount(off[usable], excess, 2 * _WIDEST) / np.maximum(counts, 1)
    lit = (means - np.quantile(means, 0.3)) * np.sqrt(counts) > _FAINT_RIM
    lit[_WIDEST - 1 : _WIDEST + 1] = True
    labels = ndimage.label(ndimage.binary_dilation(lit))[0]
    near[near] = (labels == labels[_WIDEST])[off[near]]
    return near
