"""The sources that may show the PSF: clear, spread over each frame, and if possible alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.frame import Frame
from .._core.parallel import Runner
from .._core.profile import FWHM_PER_SIGMA
from .catalogue import Matches, View, is_crowded
from .finder import best_in_cells
from .locus import SURE_CLUMP
from .stamps import Stamps, Window, cut_stamps
from .statistics import MAD_TO_SIGMA, Array, Indices, row_medians

# A source shows its shape from this signal-to-noise ratio.
LEAST_SIGNAL = 8.0
# Sources are taken from the cells of this grid over a frame: so many from each, or fewer in a set
# of so many frames that it would have over `_MOST_STAMPS`.
_CELLS, _PER_CELL, _LEAST_PER_CELL, _MOST_STAMPS = 4, 6, 2, 3000
# Stars that the finder misses are first taken to be this many times as wide as the usual ones.
_SMEARED = 2.0
# Beyond its noise, the sky around a star may vary by this share of the peak, rms.
_STRUCTURE = 0.05
# So many neighbours are taken out of a stamp, if they are at most this much wider than its source.
_NEIGHBOURS, _WIDEST_NEIGHBOUR = 12, 1.5


class Neighbours(NamedTuple):
    """A row for each other source whose light reaches a stamp."""

    stamp: Indices
    apart: Array
    """Its place less that of the stamp's source."""
    share: Array
    """Its rough flux over that of the stamp's source."""


class Candidates(NamedTuple):
    """A row for each source in each frame."""

    stamps: Stamps
    neighbours: Neighbours
    source: Indices
    frame: Indices
    places: Array
    shift: Array
    """Its centroid in that frame, less its place in the catalogue."""
    variance: Array
    """Roughly that of the Gaussian that fits it."""
    scale: Array
    """What takes a flux in its stamp to the stack's scale."""
    is_forced: NDArray[np.bool_]
    """Whether only other frames detected it, so that its shift and variance are guesses."""


def usual_sigma(matches: Matches) -> float:
    """Return a rough width of the set's stars, or for want of clear ones of any sources."""
    sigmas = [sigma for view in matches.views if (sigma := _typical_sigma(view, matches))]
    every = np.concatenate([view.sigma for view in matches.views])
    return float(np.median(sigmas or every[every > 0].tolist() or 1.0))


def choose_candidates(
    frames: Sequence[Frame], matches: Matches, runner: Runner
) -> Candidates | None:
    """Read the stamps of each frame's best sources; None if no frame has a clear one."""
    usual = usual_sigma(matches)
    seen = [view.source[_is_clear(view, matches)] for view in matches.views]
    clear = np.bincount(np.concatenate([[-1], *seen]) + 1, minlength=len(matches.flux) + 1)[1:] > 0
    filled = [_filled(view, matches, clear, usual) for view in matches.views]
    views = [(view, s) for view in filled if (s := _typical_sigma(view, matches))]
    if not views:
        return None
    windows = [
        Window.around(FWHM_PER_SIGMA * s, FWHM_PER_SIGMA * s, view.side) for view, s in views
    ]
    reach = max(window.reach for window in windows)
    radius = float(np.median([window.aperture for window in windows]))
    crowded = is_crowded(matches.places, matches.flux * matches.is_confirmed, radius)
    per_cell = np.clip(_MOST_STAMPS // (len(views) * _CELLS**2), _LEAST_PER_CELL, _PER_CELL)
    jobs, columns = [], []
    for (view, sigma), window in zip(views, windows, strict=True):
        frame, rows = frames[view.number], np.flatnonzero(_is_clear(view, matches))
        assert frame.pixel_map is not None
        # What is far wider than the stars would not fit in a stamp.
        rows = rows[view.sigma[rows] < 3 * sigma]
        rows = rows[np.argsort(crowded[view.source[rows]], kind="stable")]
        if len(rows) > per_cell * _CELLS**2:
            pixels = view.pixels[rows] - view.pixels[rows].min(axis=0)
            rows = rows[best_in_cells(pixels, pixels.max(axis=0)[::-1] + 1, _CELLS, per_cell)]
        source, pixels = view.source[rows], view.pixels[rows]
        places = matches.places[source]
        jobs.append((frame, pixels, places, replace(window, reach=reach)))
        number = np.full(len(rows), view.number)
        shift = frame.pixel_map(pixels) - places
        scale = np.full(len(rows), np.sqrt(frame.noise) * window.binning * view.side**2)
        is_forced = np.isinf(view.signal_to_noise[rows])
        columns.append((source, number, places, shift, view.sigma[rows] * sigma, scale, is_forced))
    stamps = Stamps.joined(list(runner.stream(_cut, jobs, "Measuring the PSF")))
    if not (kept := _stands_out(stamps)).any():
        return None
    stamps = stamps[kept]
    sources, *rest = (np.concatenate(column)[kept] for column in zip(*columns, strict=True))
    return Candidates(stamps, _neighbours(matches, sources, stamps), sources, *rest)


def _stands_out(stamps: Stamps) -> NDArray[np.bool_]:
    """Return which sources are far above any structure around them, unlike a knot on a planet."""
    count, size = stamps.values.shape[:2]
    step = np.sqrt(np.abs(np.linalg.det(stamps.jacobian)))
    radii = np.hypot(*np.indices((size, size)) - size // 2).ravel() * step[:, None]
    values, apertures = stamps.values.reshape(count, -1), stamps.aperture[:, None]
    ring = np.where((radii > apertures) & (radii < stamps.radius[:, None]), values, np.nan)
    sky = row_medians(ring)
    scatter = MAD_TO_SIGMA * row_medians(np.abs(ring - sky[:, None]))
    noise = np.median(stamps.variance[:, 0], axis=1)
    structure = np.sqrt(np.maximum(scatter**2 - 2 * noise, 0))
    peak = np.fmax.reduce(np.where(radii < apertures / 3, values, np.nan), axis=1) - sky
    # A stamp that has no ring shows no structure.
    return np.asarray(~(structure > _STRUCTURE * peak))


def _neighbours(matches: Matches, sources: Indices, stamps: Stamps) -> Neighbours:
    confirmed, reach = np.flatnonzero(matches.is_confirmed), stamps.radius + stamps.aperture / 2
    places = matches.places[sources]
    distance, nearest = KDTree(matches.places[confirmed]).query(
        places, _NEIGHBOURS, 0, 2, reach.max()
    )
    stamp, column = np.nonzero((distance > 0) & (distance < reach[:, None]))
    other = confirmed[nearest[stamp, column]]
    is_sharp = matches.sigma[other] < _WIDEST_NEIGHBOUR * matches.sigma[sources[stamp]]
    stamp, other = stamp[is_sharp], other[is_sharp]
    share = matches.flux[other] / matches.flux[sources[stamp]]
    return Neighbours(stamp, matches.places[other] - places[stamp], share)


def _filled(view: View, matches: Matches, clear: NDArray[np.bool_], sigma: float) -> View:
    """Return the view, or if it lacks most bright sources, one that takes them as detected.

    The finder passes over the stars of a frame that is badly trailed or out of focus.
    """
    bright = np.flatnonzero(clear[view.source])[: _CELLS**2]
    if len(bright) < SURE_CLUMP or np.mean(view.signal_to_noise[bright] > 0) > 0.5:
        return view
    signal = np.where(clear[view.source], np.inf, 0)
    return replace(view, sigma=np.full(len(signal), _SMEARED * sigma), signal_to_noise=signal)


def _cut(job: tuple[Frame, Array, Array, Window]) -> Stamps:
    return cut_stamps(*job)


def _is_clear(view: View, matches: Matches) -> NDArray[np.bool_]:
    return matches.is_confirmed[view.source] & (view.signal_to_noise > LEAST_SIGNAL)


def _typical_sigma(view: View, matches: Matches) -> float:
    """Return the width of the narrower of a frame's clear sources; 0 if it has none."""
    sigmas = np.sort(view.sigma[_is_clear(view, matches)][: _CELLS**2 * _PER_CELL])
    return float(sigmas[len(sigmas) // 5]) if len(sigmas) else 0.0
