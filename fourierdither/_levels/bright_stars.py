"""Bright stars that several frames show, and their fluxes in each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from .._core.frame import BLOCK, Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .joint_fit import Array, Indices, row_medians
from .sky_samples import part_in, pixel_side, sky_variance

# One peak is taken from each block of pixels, and only so many of the highest from a frame, most
# of which may be hits. A quick look takes fewer.
_MOST_PEAKS, _FEW_PEAKS = 1000, 32
# A peak stands this many sigma above its surroundings.
_LEAST_HEIGHT = 8.0
# Along each axis its two neighbours hold this share of it, which a star of 0.9 px FWHM does and
# hot pixels and most hits do not.
_LEAST_SHOULDERS = 0.12
# Peaks of different frames within a cell of this side, in pixels, are one star. If there are only
# two or three, they must lie this share of it from their mean, which hits seldom do by chance.
_CELL, _MOST_STRAY = 4.0, 0.1
# Stars that each frame proposes, which give its throughput to about 0.1%.
_PROPOSED, _FEW_PROPOSED = 50, 14
# Widths are measured on so many stars, in stamps of this side.
_WIDTH_STARS, _WIDTH_STAMP = 12, 31
# An aperture of this many FWHM holds over 99% of a star in ordinary seeing.
_APERTURE = 3.0
_SMALLEST, _LARGEST = 4.5, 24.0
# The radii of the inner aperture and of the ring of sky, over the aperture's.
_INNER, _RING = 0.7, (1.2, 1.9)
# A star is not measured if bad pixels are thought to hide more than this share of it.
_MOST_HIDDEN = 0.02
# The radius within which the shape of an undersampled star is unknown, in pixels.
_CORE = 1.5
# About this share of a hit or a neighbour escapes being cut out of an aperture.
_STRAY_LEFT = 0.05


@dataclass(frozen=True)
class Photometry:
    """A table with a row for each star in each frame, on the stack's scale."""

    frame: Indices
    star: Indices
    pixel: Array
    """(rows, 2): its (x, y) in that frame."""
    flux: Array
    inner_flux: Array
    """Within a smaller aperture, which feels the seeing more."""
    peak: Array
    variance: Array
    """Of the flux, from the sky alone."""
    stray: Array
    """The error of the flux from hits, neighbours and bad pixels."""

    def rows(self, chosen: NDArray[np.bool_]) -> Photometry:
        return Photometry(*(column[chosen] for column in vars(self).values()))


def find_peaks(frame: Frame, box: Box, most: int = _MOST_PEAKS) -> Array:
    """Return (x, y, height) of the highest star-like peaks in a box of pixels, highest first."""
    assert frame.maxima is not None
    if min(box.shape) < BLOCK:
        return np.empty((0, 3))
    top, left = box.y0 // BLOCK, box.x0 // BLOCK
    highest = frame.maxima[top : -(-box.y1 // BLOCK), left : -(-box.x1 // BLOCK)]
    highest = np.maximum(highest.astype(float) - frame.median, 0) * frame.scale
    sigma = np.sqrt(sky_variance(frame))
    # The highest noise in a block lies about 2.5 sigma above its sky.
    sky = ndimage.minimum_filter(highest, 3) - 2.5 * sigma if highest.size >= 9 else 0
    heights = (highest - sky).ravel()
    chosen = np.flatnonzero(heights > _LEAST_HEIGHT * sigma)
    if len(chosen) > most:
        chosen = np.sort(chosen[np.argpartition(-heights[chosen], most)[:most]])
    if not len(chosen):
        return np.empty((0, 3))
    rows, columns = np.divmod(chosen, highest.shape[1])
    middles = BLOCK * (np.column_stack([left + columns, top + rows]) + 0.5)
    blocks, x, y = frame.read_stamps(middles, BLOCK, frame.sky)
    blocks = blocks.reshape(len(blocks), -1)
    base = row_medians(blocks[:, ::5])
    j, i = np.divmod(np.fmax(blocks, -np.inf).argmax(axis=1), BLOCK)
    each = np.arange(len(blocks))
    tops = middles + np.column_stack([x[each, i], y[each, j]])

    cores, x, y = frame.read_stamps(tops, 3, frame.sky)
    cores -= base[:, None, None]
    height = cores[:, 1, 1]
    shoulders = np.minimum(cores[:, 1, ::2].sum(axis=1), cores[:, ::2, 1].sum(axis=1))
    is_star = (height >= cores.max(axis=(1, 2))) & (x[:, 1] == 0) & (y[:, 1] == 0)
    is_star &= (height > _LEAST_HEIGHT * sigma) & (shoulders > _LEAST_SHOULDERS * height)
    light = np.maximum(cores[is_star], 0)
    steps = np.column_stack([light.sum(axis=axis) @ [-1, 0, 1] for axis in (1, 2)])
    centres = tops[is_star] + steps / light.sum(axis=(1, 2))[:, None]
    return np.column_stack([centres, height[is_star]])[np.argsort(-height[is_star])]


def bright_blocks(frame: Frame) -> int:
    """Return how many blocks of pixels hold something bright, whether star or hit."""
    assert frame.maxima is not None
    least = frame.median + _LEAST_HEIGHT * np.sqrt(sky_variance(frame)) / frame.scale
    return int(np.count_nonzero(frame.maxima > least))


def measure_stars(
    frames: Sequence[Frame], area: Box | None, runner: Runner, *, quickly: bool = False
) -> Photometry | None:
    """Measure the same stars in all placed frames, whether or not each frame shows them."""
    most, proposed = (_FEW_PEAKS, _FEW_PROPOSED) if quickly else (_MOST_PEAKS, _PROPOSED)
    find = partial(_peaks_on_plane, area=area, most=most)
    found = list(runner.stream(find, frames, "Finding stars"))
    side = max(map(pixel_side, frames))
    places = _choose([peaks for peaks, _ in found], _CELL * side, proposed)
    widths = [width for _, width in found if np.isfinite(width)]
    if not len(places) or not widths:
        return None
    width = min(max(widths), 1.5 * float(np.median(widths)))
    radius = float(np.clip(_APERTURE * width, _SMALLEST * side, _LARGEST * side))
    measure = partial(_measure, places=places, radius=radius)
    tables = list(runner.stream(measure, frames, "Measuring stars"))
    owners = np.repeat(np.arange(len(frames)), [len(table[0]) for table in tables])
    return Photometry(owners, *map(np.concatenate, zip(*tables, strict=True)))


def _peaks_on_plane(frame: Frame, area: Box | None, most: int) -> tuple[Array, float]:
    """Return a frame's peaks as places on the plane, and their FWHM there."""
    frame = frame.loaded()
    assert frame.pixel_map is not None
    peaks = find_peaks(frame, part_in(frame, area), most)
    if not len(peaks):
        return peaks, np.nan
    some = peaks[:_WIDTH_STARS]
    stamps = frame.read_stamps(some[:, :2], _WIDTH_STAMP, frame.sky)[0].reshape(len(some), -1)
    above = np.sum(stamps > (row_medians(stamps) + some[:, 2] / 2)[:, None], axis=1)
    peaks[:, :2] = frame.pixel_map(peaks[:, :2])
    return peaks, 2 * np.sqrt(np.median(above) / np.pi) * pixel_side(frame)


def _choose(peaks: Sequence[Array], cell: float, most: int) -> Array:
    """Return the places of the stars that the most frames show, and of those the brightest."""
    table = np.concatenate(peaks)
    x, y = np.floor(table[:, :2] / cell + 1 / np.pi).astype(np.int64).T
    _, star, seen = np.unique((x << 32) + y, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(star, column) / seen for column in table.T])
    rank = np.argsort(np.lexsort((-means[:, 2], -seen)))
    strays = np.bincount(star, np.hypot(*(table[:, :2] - means[star, :2]).T)) / seen
    is_star = (seen > 3) | ((seen > 1) & (strays < _MOST_STRAY * cell))
    # What one frame shows alone is a hit, unless the only other frame shows next to nothing.
    if len(peaks) == 2 and 10 * min(map(len, peaks)) <= len(table):
        is_star[:] = True
    proposed = [
        np.sort(rank[own[is_star[own]]])[:most]
        for own in np.split(star, np.cumsum([len(part) for part in peaks])[:-1])
    ]
    places = means[np.argsort(rank)[np.unique(np.concatenate(proposed))], :2]
    # A star on the border between two cells is in both.
    twins = KDTree(places).query_pairs(cell, output_type="ndarray")
    return np.delete(places, twins[:, 1], axis=0)


def _measure(frame: Frame, places: Array, radius: float) -> tuple[NDArray[Any], ...]:
    """Return the columns of `Photometry` but the first, for the stars that a frame holds whole."""
    assert frame.pixel_map is not None
    side, (ny, nx) = pixel_side(frame), frame.data.shape
    y0, y1, x0, x1 = frame.pixel_map.bounds(frame.box)
    stars = np.flatnonzero(((places > [x0, y0]) & (places < [x1, y1])).all(axis=1))
    pixels, reach = frame.pixel_map.locate(places[stars]), radius / side + 1
    inside = ((pixels > reach) & (pixels < [nx - 1 - reach, ny - 1 - reach])).all(axis=1)
    stars, pixels = stars[inside], pixels[inside]
    values, x, y = frame.loaded().read_stamps(pixels, 2 * int(_RING[1] * reach) + 1, frame.sky)
    jacobian = frame.pixel_map.jacobian(pixels)[..., None, None]
    arms = jacobian[:, :, 0] * x[:, None, None] + jacobian[:, :, 1] * y[:, None, :, None]
    flat = (len(stars), x.shape[1] * y.shape[1])
    r, values = np.hypot(arms[:, 0], arms[:, 1]).reshape(flat) / radius, values.reshape(flat)
    areas, noise = np.abs(np.linalg.det(jacobian[..., 0, 0])), sky_variance(frame)

    # At the frame's edge the ring is cut on both sides, so that a slope of the sky still cancels.
    across, down = (np.abs(a) <= np.minimum(-a[:, :1], a[:, -1:]) + 0.5 for a in (x, y))
    ring = (r > _RING[0]) & (r < _RING[1]) & (down[..., None] & across[:, None]).reshape(flat)
    sky, sky_pixels = _ring_sky(np.where(ring, values, np.nan), noise)
    values = values - sky[:, None]
    strays = _strays(values, x, y, noise)
    values, hidden = _fill_by_rings(np.where(strays > 0, np.nan, values), r * radius / side)
    # A soft edge makes the sum independent of where the pixels fall.
    outer, inner = (np.clip((size - r) * radius / side / 2 + 0.5, 0, 1) for size in (1, _INNER))
    flux, size = np.sum(outer * values, axis=1), outer.sum(axis=1)
    variance = noise * size * (1 + size / np.maximum(sky_pixels, 1))
    good = np.sum(outer * hidden, axis=1) <= _MOST_HIDDEN * np.abs(flux) + np.sqrt(variance)
    peak = np.where(r * radius < 2 * side, values, -np.inf).max(axis=1, initial=-np.inf)
    inner_flux = np.sum(inner * values, axis=1)
    stray = np.sum(outer * (_STRAY_LEFT * strays + hidden / 2), axis=1) * areas
    columns = stars, pixels, flux * areas, inner_flux * areas, peak, variance * areas**2, stray
    return tuple(column[good & np.isfinite(flux)] for column in columns)


def _strays(values: NDArray[Any], x: Array, y: Array, noise: float) -> Array:
    """Return the pixels that are far above the next one toward their star, and 0 for the rest.

    A star falls off outward, however undersampled or trailed it is.
    """
    x, y = x[:, None], y[..., None]
    r = np.maximum(np.hypot(x, y), _CORE)
    steps = (np.rint(y / r) * x.shape[2] + np.rint(x / r)).astype(int).reshape(values.shape)
    inner = np.arange(values.shape[1]) - steps
    inward = np.take_along_axis(values, inner, axis=1)
    is_stray = values - 2 * np.fmax(inward, 0) > 5 * np.sqrt(noise)
    is_stray &= np.isfinite(inward) & (r.reshape(values.shape) > _CORE)
    # A track goes on outward, at about the same height.
    for _ in range(2):
        follows = np.take_along_axis(is_stray, inner, axis=1)
        is_stray |= follows & (values > 5 * np.sqrt(noise)) & (values > inward / 8)
    return np.where(is_stray, values, 0)


def _ring_sky(ring: Array, noise: float) -> tuple[Array, Array]:
    """Return the clipped mean of each row, and how many pixels it rests on."""
    middle = row_medians(ring)[:, None]
    spread = np.fmax(1.5 * row_medians(np.abs(ring - middle)), np.sqrt(noise))
    kept = np.abs(ring - middle) < 3 * spread[:, None]
    count = kept.sum(axis=1)
    return np.where(kept, ring, 0).sum(axis=1) / np.where(count > 0, count, np.nan), count


def _fill_by_rings(values: Array, r: Array) -> tuple[Array, Array]:
    """Give bad pixels the mean at their radius. Also return the sizes of what was filled in."""
    bad = np.isnan(values)
    if not bad.any():
        return values, np.zeros_like(values)
    rings = r.astype(int) + (int(r.max()) + 1) * np.arange(len(r))[:, None]
    sums, counts = (np.bincount(rings.ravel(), w.ravel()) for w in (np.where(bad, 0, values), ~bad))
    fills = (sums / np.maximum(counts, 1))[rings]
    # Nothing can stand in for a pixel of the core.
    fills[r < _CORE] = np.nan
    return np.where(bad, fills, values), np.where(bad, np.abs(fills), 0)
