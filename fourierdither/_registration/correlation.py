"""The shift between two frames from all their pixels, where no source is sure enough to match.

Both frames are band-passed, at each of several binnings. Their correlation coefficient r is taken
at every lag, over the pixels that overlap there (Padfield 2012, IEEE Trans. Image Process. 21,
2706). By chance alone, atanh(r) sqrt(n - 3) is a unit normal, where n counts the independent cells
of the overlap (Bartlett 1935, J. R. Stat. Soc. 98, 536). Values are clipped, and only cells that
hold the power are counted, so that a match cannot rest on one hit in each frame. A pattern of the
detector correlates alike at opposite lags, so what the opposite lag shows is taken off.

At the best lag, the gradients give a shift for each of a few patches (Lucas & Kanade 1981, IJCAI
7, 674). The patches enter the joint fit as stars do, so they can show a small roll.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap, nodes
from .._stars.peaks import fill_holes
from .pointing import STILL, Flags, Floats, Guess

Image = NDArray[np.float32]

# Frames are binned to at most this many pixels, which takes a few tenths of a second.
_LARGEST = 2**19
# The band is a Gaussian of 1 px less one of 2 px, and both end at this distance.
_REACH = 5
# Seeing, gain and the interpolation leave errors of this share of a binned pixel.
_FLOOR = 0.03
# At most this many echoes of the sky are followed, since each costs a shift of the whole image.
_ECHOES = 6
# The log of the odds against chance that a match needs. Of 200 pairs of unrelated fields, with
# hits, a few bright stars or clouds, none reached 14.
_LEAST_EVIDENCE = 20.0


class Correlation(NamedTuple):
    """How one frame lies on another. Each array has a row for each patch."""

    shift: complex
    """What takes the first to the second, on the plane."""
    is_still: bool
    """Whether the two have not moved on the detector, as its own pattern would not."""
    frames: tuple[int, int]
    pixels: Floats
    """(2, patches, 2): where each frame shows the patch."""
    variance: Floats
    """Of their difference on the plane, along x and y."""
    radius: float
    """That of a window which would suit the detail that was matched, on the plane."""


class _Peak(NamedTuple):
    has_moved: bool
    evidence: float
    """The log of the odds against chance."""
    lag: Floats
    cell: float
    """The area over which the images are correlated with themselves."""

    @property
    def echoes(self) -> int:
        """How many times the lag fits into the reach of that correlation."""
        return int(3 * np.sqrt(self.cell) / max(np.hypot(*self.lag), 0.5)) * self.has_moved


class _Band(NamedTuple):
    """An image on a canvas, band-passed, and zero where that is not known."""

    values: Image
    known: Flags


def correlate(
    frames: tuple[Frame, Frame],
    guesses: tuple[Guess, Guess],
    numbers: tuple[int, int],
    *,
    must_move: bool,
) -> Correlation | None:
    """Return how the first frame lies on the second, unless chance could explain it.

    With ``must_move``, it is no match if the frames agree only on the same pixels.
    """
    (own, own_box, _, _), (other, box, _, _) = guesses
    if min(*own_box.shape, *box.shape) < 4 * _REACH:
        return None
    # The canvas has the second frame's pixels. At a lag of zero, the detectors' middles coincide.
    step = own(frames[0].box.centre) - other(frames[1].box.centre)
    to_own = PixelMap.sampled(lambda pixels: own.locate(other(pixels) + step), *nodes(box))
    y0, y1, x0, x1 = to_own.pixels_under(own_box).overlap(box.grown(max(box.shape)))
    canvas = Box(min(y0, box.y0), max(y1, box.y1), min(x0, box.x0), max(x1, box.x1))
    binning = int(np.ceil(np.sqrt(np.prod(canvas.shape) / _LARGEST)))
    ours = list(_bands(frames[0], own_box, to_own, canvas, binning))
    theirs = list(_bands(frames[1], box, PixelMap.translation(), canvas, binning))
    stated = -np.linalg.solve(other.matrix, step) * all(guess.located for guess in guesses)
    peaks = [
        (peak, level)
        for level in range(len(ours))
        for peak in _peaks(ours[level], theirs[level], stated / (binning << level))
        if peak.evidence > _LEAST_EVIDENCE and (peak.has_moved or not must_move)
    ]
    if not peaks:
        return None
    peak, level = max(peaks, key=lambda one: (one[0].has_moved, one[0].evidence))
    has_pattern = must_move or not all(one.has_moved for one, _ in peaks)
    share = _pattern_share(ours[level], theirs[level], peak.lag) if has_pattern else 0.0
    centres, lags, variance = _patches(ours[level], theirs[level], peak, share)
    if len(centres) == 0:
        return None

    size = binning << level
    corner = np.array([canvas.x0, canvas.y0]) + (size - 1) / 2
    pixels = np.stack([to_own(corner + size * (centres + lags)), corner + size * centres])
    shift = np.average(other(pixels[1]) - own(pixels[0]), 0, 1 / variance)
    lag, error = np.average(lags, 0, 1 / variance), np.sum(1 / variance, axis=0) ** -0.5
    is_still = not peak.has_moved or bool(np.all(np.abs(lag) < np.maximum(4 * error, STILL / size)))
    # A strong pattern cannot be parted from a sky that has moved by much less than its detail.
    is_still |= peak.echoes > _ECHOES and abs(share) ** _ECHOES > _FLOOR
    radius = 2 * size * np.sqrt(peak.cell * abs(np.linalg.det(other.matrix)))
    variance = variance @ (size * other.matrix.T) ** 2
    return Correlation(complex(*shift), is_still, numbers, pixels, variance, radius)


def _bands(
    frame: Frame, box: Box, to_frame: PixelMap, canvas: Box, binning: int
) -> Iterator[_Band]:
    """Yield a frame on the canvas at this binning, and at twice as much in turn."""
    image, bad = _without_hits(frame, box), frame.read_bad(box)
    zoom = np.sqrt(abs(np.linalg.det(to_frame.matrix)))
    own = int(np.clip(round(binning * zoom), 1, min(box.shape)))
    middles = to_frame.moved(np.eye(2), to_frame.matrix.sum(axis=1) * (binning - 1) / 2)
    corner = np.array([box.x0, box.y0])[:, None, None]
    at = ((middles.over(canvas, binning) - corner + 0.5) / own - 0.5)[::-1].round(6)
    image = ndimage.map_coordinates(_binned(image, own), at, order=1)
    holes = ndimage.map_coordinates(_binned(bad.astype("f4"), own), at, order=1, cval=1)
    while min(image.shape) >= 4 * _REACH:
        # Small holes have been filled well enough; the rims of large ones would correlate.
        lost = ndimage.uniform_filter(holes, 3, mode="nearest") > 0.6
        known = ~ndimage.maximum_filter(lost, 2 * _REACH + 1, mode="constant", cval=True)
        fine, coarse = (ndimage.gaussian_filter(image, s, radius=_REACH) for s in (1, 2))
        yield _Band((fine - coarse) * known, known)
        image, holes = _binned(image, 2), _binned(holes, 2)


def _without_hits(frame: Frame, box: Box) -> Image:
    """Return a box of pixels in units of their noise, with a running median where they spike."""
    image = np.empty(box.shape)
    frame.read_data(box, frame.sky, image)
    image = (image / np.sqrt(frame.noise)).astype(np.float32)
    fill_holes(image, frame.read_bad(box))
    median = image
    for _ in range(2):
        rows = np.pad(median, [(1, 1), (0, 0)], "reflect")
        a, b = rows[:-2], rows[2:]
        median = np.clip(median, np.minimum(a, b), np.maximum(a, b)).T
    return np.where(np.abs(image - median) > 4, median, image)


def _binned(image: Image, size: int) -> Image:
    ny, nx = (side // size for side in image.shape)
    rows = image[: ny * size, : nx * size].reshape(ny, size, -1).mean(axis=1)
    return np.asarray(sum(rows[:, k::size] for k in range(size)) / size, np.float32)


def _clipped(band: _Band) -> Image:
    """Return values cut at three sigmas, less the mean of each row and column."""
    sample = band.values[band.known][:: 1 + band.values.size // 2**14]
    middle, high = np.percentile(sample, (50, 84)) if len(sample) else (0, 0)
    limit = 3 * float(high - middle)
    values = np.clip(band.values - float(middle), -limit, limit)
    for axis in (0, 1):
        counts = np.maximum(band.known.sum(axis, keepdims=True), 1)
        values -= np.sum(values, axis, keepdims=True, where=band.known) / counts
    return np.asarray(values * band.known)


def _peaks(ours: _Band, theirs: _Band, stated: Floats) -> list[_Peak]:
    """Return the best lag for a sky that has moved, and the lag of zero if that is a peak."""
    a, b = _clipped(ours), _clipped(theirs)
    # Rounding leaves this much of a flat image, in units of the noise.
    if min(np.abs(a).max(), np.abs(b).max()) < 1e-4:
        return []
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    shape = [fft.next_fast_len(2 * side, real=True) for side in a.shape]
    images = a, b, a * a, b * b, ours.known, theirs.known
    fa, fb, fa2, fb2, ka, kb = (fft.rfft2(image.astype(np.float32), shape) for image in images)
    pairs = (fa, fb), (fa2, kb), (ka, fb2), (fa2, fb2)
    ab, aa, bb, aabb = (fft.irfft2(first * second.conj(), shape) for first, second in pairs)
    # An overlap counts for no less than a share of the power, or its rim would pass for a match.
    cell, power = float(np.sum(ab**2)), np.maximum(aa * bb, np.float32(1e-3))
    r = (ab / np.sqrt(power)).clip(-0.999, 0.999)
    cells = power * (1 + 2 * r**2) / np.maximum(aabb, power / a.size) / cell
    z = np.arctanh(r) * np.sqrt((cells - 3).clip(0))
    is_peak = ab[0, 0] >= ab[np.ix_([-1, 0, 1], [-1, 0, 1])].max()
    still = _Peak(False, is_peak * max(float(z[0, 0]), 0) ** 2 / 2, np.zeros(2), cell)
    z -= np.roll(z[::-1, ::-1], 1, (0, 1)).clip(0)
    y, x = (fft.fftfreq(side, 1 / side).astype(np.float32) for side in shape)
    # A lag far from the stated one is one try of many.
    tries = np.log1p((x - float(stated[0])) ** 2 + (y[:, None] - float(stated[1])) ** 2)
    odds = z.clip(0) ** 2 / 2 - tries
    best = np.unravel_index(odds.argmax(), odds.shape)
    lag = np.array([x[best[1]], y[best[0]]], float)
    # Clipping spreads one bright source over many cells. It has few before, and proves nothing.
    moved = ndimage.shift(ours.values, -lag[::-1], order=0).astype(float)
    p, q = (moved * theirs.known) ** 2, (theirs.values * (moved != 0)).astype(float) ** 2
    fewest = 3 * p.sum() * q.sum() / (np.sum(p * q) * cell or 1)
    share = np.clip((fewest - 3) / max(cells[best] - 3, 1), 0, 1)
    return [_Peak(True, float(share * max(z[best], 0) ** 2 / 2 - tries[best]), lag, cell), still]


def _pattern_share(ours: _Band, theirs: _Band, lag: Floats) -> float:
    """Return the part of their power, beside the sky's, that two images share on the detector."""
    a, b = (values / np.linalg.norm(values) for values in (ours.values, theirs.values))
    r = {m: np.sum(ndimage.shift(a, -m * lag[::-1], order=0) * b) for m in (-1, 0, 1, 2)}
    # The sky's peak is as far from twice the lag as it is from no lag.
    return float(np.clip((r[0] - r[2]) / max(1 - r[1] + r[-1], _FLOOR), -1, 1))


def _patches(
    ours: _Band, theirs: _Band, peak: _Peak, share: float
) -> tuple[Floats, Floats, Floats]:
    """Return the centres, lags and variances of some patches.

    A ``share`` of the second image is taken from the first, which cancels the correlation of their
    pattern. That leaves a negative echo of the sky, which a few shifted copies carry away.
    """
    lag, cell, share = peak.lag, peak.cell, share * (peak.echoes > 0)
    # Each patch should show the lag at about four sigmas.
    count = int(np.clip(np.sqrt(peak.evidence / 7), 1, 4))
    both = ours.known & (theirs.known | (share == 0))
    known, multiples = theirs.known.copy(), range(1, min(peak.echoes, _ECHOES) * (share != 0) + 2)
    for m in multiples:
        known &= ndimage.shift(both, -m * lag[::-1], order=0)
    y, x = np.nonzero(ndimage.binary_erosion(known, iterations=2))
    if len(x) <= cell:
        return np.empty((0, 2)), np.empty((0, 2)), np.empty((0, 2))

    def sampled(image: Image) -> Floats:
        """Return the values and their two slopes, with a power of 1."""
        rows = image[y, x], image[y, x + 1] - image[y, x - 1], image[y + 1, x] - image[y - 1, x]
        return np.asarray(np.array(rows, float) / [[1], [2], [2]] / (np.linalg.norm(rows[0]) or 1))

    gain = share * np.linalg.norm(ours.values) / np.linalg.norm(theirs.values)
    b, spline = sampled(theirs.values), ndimage.spline_filter(ours.values - gain * theirs.values)
    column, row = ((axis - axis.min()) * count // (np.ptp(axis) + 1) for axis in (x, y))
    patches = [np.flatnonzero(row * count + column == patch) for patch in range(count**2)]
    for _ in range(6):
        views = [ndimage.shift(spline, -m * lag[::-1], prefilter=False) for m in multiples]
        a = sampled(np.polynomial.polynomial.polyval(share, views))
        pulls, slopes, found = (a + b)[1:] / 2 * (b - a)[0], a[1:], []
        for own in patches:
            # The noise of one frame's slopes does not add to their products with the other's.
            curvature = slopes[:, own] @ b[1:, own].T
            if np.linalg.eigvalsh(curvature + curvature.T).min() > 0:
                steps = np.linalg.solve(curvature, pulls[:, own])
                detail = np.sum(slopes[:, own] * b[1:, own], axis=0).clip(0)
                centre = np.average([x[own], y[own]], 1, detail)
                found.append((centre, lag + steps.sum(axis=1), cell * np.sum(steps**2, axis=1)))
        table = np.reshape(found, (-1, 3, 2))
        centres, lags, variance = table[table[:, 2].max(axis=1) < cell / 4].swapaxes(0, 1)
        step = np.average(lags - lag, 0, 1 / (variance + _FLOOR**2)) if len(lags) else np.zeros(2)
        if np.abs(step).max() < _FLOOR:
            break
        lag = lag + step.clip(-1, 1)
    return centres, lags, variance + _FLOOR**2
