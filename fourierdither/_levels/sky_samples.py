"""The sky that each frame sees at the same places on the plane.

A sample is the middle of a plane fitted to a smooth window of pixels, so sources cancel between
frames however large they are. Pixels far from the plane are clipped, which removes hits. In a
crowded field it also removes starlight, and more of it in a sharp frame than in a blurred one.
There the starlight is put back, since a blur keeps the mean light as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.scatter import quantile
from .._stars.statistics import group_medians
from .joint_fit import MAD_TO_SIGMA, Array, Indices, Pairs, row_medians

# The width of the window round each place, in pixels. It gives the sky to 0.1 of a pixel's noise.
WINDOW = 16
# Places on a frame at the first look, which gives its level to 0.007 of the noise in a pixel, and
# at a second, which is taken where overlaps are thin or the skies differ by more than tilts.
FIRST_LOOK, SECOND_LOOK = 256, 2500
# Pixels further than this many sigma from their window's plane are stars or hits.
_CLIP = 3.5
# Along each axis the two neighbours of a star's pixel hold this share of its light, even at a FWHM
# of 0.9 px. Those of most hits do not.
_LEAST_SHOULDERS = 0.2
# A window counts if this share of its weight is left.
_LEAST_WEIGHT = 0.2
# The lattice of places is slanted, so that it meets a thin overlap along either axis. A cell has
# unit area.
_SLANT = np.array([[1.0275, 0.2361], [0.2361, 1.0275]])


@dataclass(frozen=True)
class SkySamples:
    """A table with a row for each frame at each place."""

    frame: Indices
    pixel: Array
    """(rows, 2): the (x, y) of the place in that frame."""
    value: Array
    """On the stack's scale, less the frame's median."""
    scatter: Array
    """The variance of the pixels there, if they hold no star or hit; else NaN."""
    pairs: Pairs


def part_in(frame: Frame, area: Box | None) -> Box:
    """Return the pixels of a placed frame that lie in an area of the plane."""
    assert frame.pixel_map is not None
    return frame.box if area is None else frame.box.overlap(frame.pixel_map.pixels_under(area))


def lattice_spacing(frames: Sequence[Frame], area: Box | None, places: int) -> float:
    """Return the spacing that puts about so many places on a frame."""
    sizes = [np.prod(part_in(frame, area).shape) * pixel_side(frame) ** 2 for frame in frames]
    return float(max(np.sqrt(np.median(sizes) / places), WINDOW / 2))


def pixel_side(frame: Frame) -> float:
    """Return the size of a placed frame's pixels on the plane."""
    assert frame.pixel_map is not None
    return float(np.sqrt(abs(np.linalg.det(frame.pixel_map.matrix))))


def sky_variance(frame: Frame) -> float:
    """Return the variance by which differences between skies are judged.

    It is the measured one, unless that is far below the stated one, as in frames without noise.
    """
    return max(frame.measured_variance * frame.scale**2, frame.noise / 2)


def sample_skies(
    frames: Sequence[Frame],
    area: Box | None,
    spacing: float,
    runner: Runner,
    *,
    clipped: bool = False,
) -> SkySamples:
    """Measure every frame on one lattice. With ``clipped``, no starlight is ever put back."""
    sample = partial(_sample, area=area, spacing=spacing)
    found = list(runner.stream(sample, frames, "Matching skies"))
    places, pixels, values, variances, starlight, scatter = map(
        np.concatenate, zip(*found, strict=True)
    )
    owners = np.repeat(np.arange(len(frames)), [len(part[0]) for part in found])
    keys = np.e * pixels.sum(axis=1) + np.pi * pixels.prod(axis=1)
    pairs = Pairs.of(places, owners, keys, values, variances)
    noise = np.sqrt([sky_variance(frame) for frame in frames])[owners]
    # Seeing changes a clipped sample by up to a fifth of the starlight, here 0.1 of the noise.
    is_crowded = not clipped and len(pairs) and np.median(starlight / noise) > 0.5
    if is_crowded and _agree_with(pairs, starlight):
        values = values + starlight
        pairs = replace(pairs, difference=pairs.between(values))
    return SkySamples(owners, pixels, values, scatter, pairs)


def _agree_with(pairs: Pairs, starlight: Array) -> bool:
    """Tell whether the frames agree about as well with the clipped light, which may be hits'."""
    # Each two frames have a difference of their own, which is not yet known.
    signs = np.sign(pairs.frames[1] - pairs.frames[0])
    links = np.unique(
        np.sort(pairs.frames, axis=0).T @ [pairs.frames.max() + 1, 1], return_inverse=True
    )[1]

    def scatter(differences: Array) -> float:
        differences = signs * differences
        differences -= group_medians(links, differences, links.max() + 1)[links]
        return quantile(np.abs(differences) / np.sqrt(pairs.variance), 0.5)

    return scatter(pairs.difference + pairs.between(starlight)) < 1.5 * scatter(pairs.difference)


def _sample(frame: Frame, area: Box | None, spacing: float) -> tuple[NDArray[np.number], ...]:
    places, pixels = _lattice_on(frame, part_in(frame, area), spacing)
    half = max(WINDOW / 2 / pixel_side(frame), 2.0)
    values, x, y = frame.loaded().read_stamps(pixels, 2 * round(half), frame.sky)
    # A blur S damps the window's cosine of wavenumber k by exp(-k^2 S / 2), which is undone.
    blur = frame.blur.terms[0, ::2].mean() / pixel_side(frame) ** 2
    depth = 1 + np.clip((np.pi / half) ** 2 * blur / 2, -0.2, 0.2)
    columns = _fit_planes(values, x / half, y / half, depth, sky_variance(frame))
    return tuple(column[np.isfinite(columns[0])] for column in (places, pixels, *columns))


def _lattice_on(frame: Frame, box: Box, spacing: float) -> tuple[NDArray[np.int64], Array]:
    """Return a number for each place of the lattice in a box of pixels, and its (x, y) there."""
    assert frame.pixel_map is not None
    axes = spacing * _SLANT
    outline = frame.pixel_map.outline(box) @ np.linalg.inv(axes)
    low, high = np.floor(outline.min(axis=0)), np.ceil(outline.max(axis=0))
    steps = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1].reshape(2, -1).T
    pixels = frame.pixel_map.locate((steps + 1 / np.pi) @ axes)
    inside = (
        (pixels > [box.x0 - 0.5, box.y0 - 0.5]) & (pixels < [box.x1 - 0.5, box.y1 - 0.5])
    ).all(1)
    across, down = steps[inside].astype(np.int64).T
    return (across << 32) + down, pixels[inside]


def _fit_planes(
    values: NDArray[np.floating], x: Array, y: Array, depth: float, noise: float
) -> tuple[Array, ...]:
    """Return each stamp's clipped value, its variance, its starlight, and its pixels' variance.

    ``x`` and ``y`` run from -1 to 1 across a smooth window, which makes the result nearly
    independent of where the pixels fall.
    """
    across, down = _window(x), _window(y)
    residuals = values - _rough_slopes(values, x, y)
    few = residuals[:, ::2, ::2].reshape(len(values), -(-x.shape[1] // 2) * -(-y.shape[1] // 2))
    level = row_medians(few)
    spread = MAD_TO_SIGMA * row_medians(np.abs(few - level[:, None]))
    residuals -= level[:, None, None]
    # Few counts have a longer tail than a Gaussian, by about three photons.
    limit = _CLIP * np.fmax(spread, np.sqrt(noise)) + 3 * _one_photon(values[:, ::2, ::2])
    kept = np.abs(residuals) < limit[:, None, None]
    n, j, i = np.nonzero(~kept & ~np.isnan(values))
    # In a crowd the true sky lies below the median, by about the crowd's own scatter.
    light, crowd = residuals[n, j, i], np.sqrt(np.maximum(spread**2 - noise, 0))[n]
    is_star = _shoulders(residuals, n, j, i) + 2 * crowd > _LEAST_SHOULDERS * light
    is_star &= light > 0
    np.copyto(residuals, 0, where=~kept)

    # Powers of x and y, times the window: sums over a stamp are then two products of matrices.
    along_x = np.stack([across, across * x, across * x**2], axis=2)
    along_y = np.stack([down, down * y, down * y**2], axis=1)
    of_x, of_y = np.array([0, 1, 0]), np.array([0, 0, 1])
    moments = along_y @ kept.astype(float) @ along_x
    normal = moments[:, of_y[:, None] + of_y, of_x[:, None] + of_x] + np.diag([1e-12, 1e-6, 1e-6])
    inverse, weight = np.linalg.inv(normal), normal[:, 0, 0]
    terms = (inverse @ (along_y @ residuals @ along_x)[:, of_y, of_x, None])[..., 0]
    residuals[n, j, i] = light
    residuals -= (terms[:, :1] + terms[:, 1:2] * x)[:, None] + (terms[:, 2:] * y)[..., None]
    # The plane takes up about one and a half pixels' worth of the noise.
    scatter = _weighted_sums(residuals**2 * kept, across, down)
    scatter /= np.maximum(weight - 1.5, weight / 2)
    # The mean of a squared window is 9/16 of the mean of the window.
    variance = np.maximum(scatter, noise) * inverse[:, 0, 0] * 9 / 16
    enough = weight > _LEAST_WEIGHT * across.sum(axis=1) * down.sum(axis=1)

    kept[n, j, i] = is_star
    starlight = _weighted_sums(residuals * kept, _window(x, depth), _window(y, depth))
    starlight /= weight + np.bincount(n, down[n, j] * across[n, i] * is_star, len(values))
    is_blank = np.bincount(n, minlength=len(values)) <= 1
    sky = np.where(enough, level + terms[:, 0], np.nan)
    return sky, variance, starlight, np.where(is_blank, scatter, np.nan)


def _one_photon(values: NDArray[np.floating]) -> float:
    """Return what one photon adds, if a pixel in fifty has none at all; else 0."""
    values = values[np.isfinite(values)]
    above = values[values > values.min(initial=np.inf)]
    if not 0 < len(above) < 0.98 * len(values):
        return 0.0
    return quantile(above, 0.02) - float(values.min())


def _rough_slopes(stamps: NDArray[np.floating], x: Array, y: Array) -> Array:
    """Return planes through zero with each stamp's median slopes, on which wild pixels show."""
    slopes = []
    for arms, few in ((x, stamps[:, ::4]), (y, stamps.swapaxes(1, 2)[:, ::4])):
        lag = arms.shape[1] // 2 or 1
        steps = (few[..., lag:] - few[..., :-lag]).reshape(len(few), few[:1, :, lag:].size)
        slope = np.nan_to_num(row_medians(steps)) if steps.size else np.zeros(len(few))
        slopes.append(arms * slope[:, None] / np.maximum(arms[:, -lag:][:, :1] - arms[:, :1], 1e-9))
    return np.asarray(slopes[0][:, None] + slopes[1][..., None])


def _window(arms: Array, depth: float = 1.0) -> Array:
    return np.where(np.abs(arms) <= 1, 1 + depth * np.cos(np.pi * arms), 0) / 2


def _weighted_sums(stamps: Array, across: Array, down: Array) -> Array:
    return np.asarray((down[:, None] @ stamps @ across[..., None])[:, 0, 0])


def _shoulders(stamps: Array, n: Indices, j: Indices, i: Indices) -> Array:
    """Return the sum of some pixels' two neighbours, along the axis on which it is less."""
    (above, below), (left, right) = (
        (np.abs(index - 1), last - np.abs(last - index - 1))
        for index, last in zip((j, i), np.subtract(stamps.shape[1:], 1), strict=True)
    )
    down = stamps[n, above, i] + stamps[n, below, i]
    return np.asarray(np.fmin(down, stamps[n, j, left] + stamps[n, j, right]))
