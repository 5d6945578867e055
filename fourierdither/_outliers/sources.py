"""The sources of a set, and which of them vary, move or were removed.

Light that is shaped like a star is real, so it is never clipped. A source that half of the frames
show is kept whole, as their mean. One that fewer show is removed whole.

A source varies, or moves, if its fluxes, or its places, fail a chi-square test for a constant. To
their errors is added the scatter that the set's stars have beyond theirs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import chdtrc

from .._core.frame import Frame
from .._core.geometry import Box
from .._scene.cutouts import FrameSet
from .._stars.measuring import Catalogue, Stars
from .._stars.statistics import Array, Indices, excess_variance, group_means, group_medians
from .likeness import SHOWN, Sightings, reach
from .sites import Flags

# One steady source in so many is listed as changing, if its errors are Gaussian.
_FALSE_ALARM = 1e-7
# Flat fields, pixel phases and colours change the flux of a steady star by about this share from
# frame to frame, and its place by half this share of its FWHM.
_STEADY = 0.03
# No source is removed out to less than this many times its FWHM, which holds 98% of most stars.
_LEAST_REACH = 2.0


class SourceList(NamedTuple):
    """An entry for each source."""

    places: Array
    """(x, y) on the plane."""
    flux: Array
    """Summed over pixels like the reference's, on the set's scale."""
    flux_variance: Array
    varies: Flags
    moves: Flags
    removed: Flags

    def where(self, chosen: Flags) -> SourceList:
        return SourceList._make(column[chosen] for column in self)


class Events(NamedTuple):
    """The stars that the search for outliers came upon."""

    sources: SourceList
    gone: Sightings
    """Where frames show those that are removed."""


def judge(frames: FrameSet, seen: Sightings, catalogue: Catalogue, fwhm: float) -> Events:
    """Join the sightings into sources, and decide which of those are removed."""
    sites, site = np.unique(seen.site, axis=0, return_inverse=True)
    # A slow mover is one source, with one fate.
    pairs = KDTree(sites).query_pairs(_LEAST_REACH * fwhm, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(sites),) * 2)
    count, labels = connected_components(links, directed=False)
    every, order = labels[site.ravel()], np.argsort(-seen.flux, kind="stable")
    best = order[np.unique((every * len(frames.frames) + seen.frame)[order], True)[1]]
    source, rows = every[best], seen.where(best)

    brightest = seen.where(order[np.unique(every[order], True)[1]])

    def shows(source: Indices, rows: Sightings) -> Flags:
        """A faint fit off to one side has caught the wing of something else."""
        is_same = np.hypot(*(rows.place - brightest.place[source]).T) < fwhm / 2
        is_same |= rows.flux > brightest.flux[source] / 4
        return is_same & (rows.flux > SHOWN * np.sqrt(rows.flux_variance))

    is_shown = shows(source, rows)
    usual = group_medians(source[is_shown], rows.flux[is_shown], count)
    # A frame that is too shallow to show the source has no say.
    is_absent = ~is_shown & (usual[source] - rows.flux > SHOWN * np.sqrt(rows.flux_variance))
    shown, absent = (np.bincount(source, flags, count) for flags in (is_shown, is_absent))
    places = group_means(source, rows.place, is_shown * rows.flux, count)
    # The finder has looked at all frames, and these may be only a group of them.
    is_known = KDTree(catalogue.places[catalogue.is_confirmed]).query(places)[0] < fwhm / 2
    removed = (absent > shown) & ~is_known
    weights = frames.weights[rows.frame] * (is_shown | ~removed[source])
    flux, variance = _mean_fluxes(source, rows, weights, count)
    # These may be galaxies or blends, whose fits change with the seeing.
    varies, moves = _changes(source, rows, is_shown, count, np.full(2, (4 * _STEADY) ** 2), fwhm)
    unit = frames.unit
    found = SourceList(
        places, flux * unit, variance * unit**2, varies & ~removed, moves & ~removed, removed
    )
    gone = removed[every] & shows(every, seen)
    return Events(found.where(shown > 0), seen.where(gone))


def footprints(frames: FrameSet, gone: Sightings) -> Iterator[tuple[int, NDArray[np.uint32]]]:
    """Yield each sighting's frame, and the flat indices of the pixels that hold its light."""
    for n, place, flux, blur in zip(gone.frame, gone.place, gone.flux, gone.blur, strict=True):
        frame, own = frames.frames[n], frames.maps[n]
        assert frame.profile is not None
        radius = reach(frame.profile, blur[None], flux[None] * frames.unit / np.sqrt(frame.noise))[
            0
        ]
        radius = max(radius, _LEAST_REACH * frame.profile.fwhm(blur))
        square = Box(0, 1, 0, 1).shifted(*np.rint(place)).grown(int(radius) + 1)
        if not (box := own.pixels_under(square).overlap(frame.box)).empty:
            inside = np.hypot(*(own.over(box) - place[:, None, None])) < radius
            y, x = np.nonzero(inside & ~frame.read_bad(box))
            yield int(n), ((y + box.y0) * frame.data.shape[1] + x + box.x0).astype(np.uint32)


def list_sources(
    stars: Stars, frames: FrameSet, used: Indices, events: SourceList | None, fwhm: float
) -> SourceList:
    """Return the catalogue's sources, and those that the search for outliers has added.

    ``used`` has the number that each of the frames has in the photometry.
    """
    catalogue, table = stars.catalogue, stars.photometry
    frame = np.minimum(np.searchsorted(used, table.frame), len(used) - 1)
    usable = (used[frame] == table.frame) & (frames.weights[frame] > 0)
    usable &= catalogue.is_confirmed[table.source]
    scale, place = np.array([f.scale for f in frames.frames])[frame], catalogue.places[table.source]
    flux = table.flux * scale, table.flux_variance * scale**2
    rows = Sightings(
        place, frame, place + table.shift, table.shift_variance, *flux, np.zeros((len(frame), 3))
    ).where(usable)
    source, count = table.source[usable], len(catalogue.places)
    # A fit that is far worse than its source's best has been spoilt by a hit.
    best = np.full(count, np.inf)
    np.fmin.at(best, source, table.chi_square[usable])
    is_clean = ~_beside_outliers(frames.frames, rows, int(fwhm + 1.5))
    is_clean &= table.chi_square[usable] < 4 * np.maximum(best[source], 1)
    # What the search has taken out of every frame, such as a hot pixel, is no source.
    is_real = ~_beside_outliers(frames.frames, rows, 0) | catalogue.is_star[source]
    is_listed = np.bincount(source[is_real], minlength=count) > np.bincount(source, None, count) / 2
    # A source with outliers in every frame is measured all the same.
    weights = frames.weights[rows.frame] * np.where(is_clean, 1, 1e-6)
    means = _mean_fluxes(source, rows, weights, count)
    # A fit that has lost its star in a few frames is no change; the search finds the real ones.
    is_lost = rows.flux < group_medians(source, rows.flux, count)[source] / 2
    is_lost |= np.hypot(*(rows.place - rows.site).T) > fwhm / 2
    is_clean &= ~is_lost | (3 * np.bincount(source, is_lost) > np.bincount(source) + 1)[source]
    # Stars that are blended trade their light.
    tree = KDTree(catalogue.places[catalogue.is_confirmed])
    is_alone = tree.query(catalogue.places, [2])[0].ravel() > _LEAST_REACH * fwhm
    is_clean &= (catalogue.is_star & is_alone)[source]
    source, rows = source[is_clean], rows.where(is_clean)
    scatter = (_STEADY * np.array([1, 0.5])) ** 2 + _scatter(source, rows, count, fwhm)
    is_shown = rows.flux > SHOWN * np.sqrt(rows.flux_variance)
    changes = _changes(source, rows, is_shown, count, scatter, fwhm)
    listed = SourceList(catalogue.places, means[0], means[1], *changes, np.zeros(count, bool))
    listed = listed.where(is_listed)
    return listed if events is None else _merged(listed, events, fwhm)


def _mean_fluxes(source: Indices, rows: Sightings, weights: Array, count: int) -> Array:
    """Return each source's mean flux, and the variance of that."""
    totals = np.bincount(source, weights, count)
    shares = weights / np.where(totals > 0, totals, 1)[source]
    terms = shares * rows.flux, shares**2 * rows.flux_variance
    return np.array([np.bincount(source, term, count) for term in terms], float)


def _scatter(source: Indices, rows: Sightings, count: int, fwhm: float) -> Array:
    """Return the stars' variances beyond their errors: of flux over flux, and place over FWHM."""
    flux = group_medians(source, rows.flux, count)[source]
    # The stars whose errors are small show it best.
    sure = (np.sqrt(rows.flux_variance) < 2 * _STEADY * flux) & (np.bincount(source)[source] > 1)
    if len(np.unique(source[sure])) < 5:
        return np.full(2, _STEADY**2)
    shifts = (rows.place - rows.site)[sure] / fwhm
    return np.array(
        [
            excess_variance(
                (rows.flux[sure] / flux[sure] - 1) ** 2, rows.flux_variance[sure] / flux[sure] ** 2
            ),
            excess_variance(shifts**2, rows.place_variance[sure, None] / fwhm**2),
        ]
    )


def _changes(
    source: Indices, rows: Sightings, is_shown: Flags, count: int, scatter: Array, fwhm: float
) -> tuple[Flags, Flags]:
    """Tell which sources vary, and which move."""

    def is_uneven(values: Array, weights: Array) -> Flags:
        means = group_means(source, values, weights, count)
        chi_square = np.bincount(
            source, weights * np.sum((values - means[source]) ** 2, axis=1), count
        )
        degrees = (np.bincount(source, weights > 0, count) - 1) * values.shape[1]
        return np.asarray(
            (degrees > 0) & (chdtrc(np.maximum(degrees, 1), chi_square) < _FALSE_ALARM)
        )

    usual = group_medians(source, rows.flux, count)[source]
    return (
        is_uneven(rows.flux[:, None], 1 / (rows.flux_variance + scatter[0] * usual**2)),
        is_uneven(rows.place, is_shown / (rows.place_variance + scatter[1] * fwhm**2)),
    )


def _beside_outliers(frames: Sequence[Frame], rows: Sightings, half: int) -> Flags:
    """Tell which sightings have an outlier of their own frame within so many pixels."""
    found = np.zeros(len(rows.frame), bool)
    order = np.argsort(rows.frame, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(rows.frame, minlength=len(frames)))[:-1])
    for frame, own in zip(frames, parts, strict=True):
        if frame.outliers is None or frame.pixel_map is None or not len(own):
            continue
        x, y = np.rint(frame.pixel_map.locate(rows.place[own], 0.1)).astype(np.intp).T
        listed = frame.outliers.astype(np.intp)
        middles = (y + np.arange(-half, half + 1)[:, None]) * frame.data.shape[1] + x
        first, last = listed.searchsorted([middles - half, middles + half + 1])
        found[own] = (last > first).any(axis=0)
    return found


def _merged(listed: SourceList, events: SourceList, fwhm: float) -> SourceList:
    """Add the events that are not steady, or flag the listed sources that they are."""
    events = events.where(events.varies | events.moves | events.removed)
    distance, nearest = KDTree(listed.places).query(events.places)
    is_new = distance > fwhm
    for flags, found in ((listed.varies, events.varies), (listed.moves, events.moves)):
        flags[nearest[~is_new & found]] = True
    kept = np.ones(len(listed.flux), bool)
    kept[nearest[~is_new & events.removed]] = False
    parts = listed.where(kept), events.where(is_new | events.removed)
    return SourceList._make(map(np.concatenate, zip(*parts, strict=True)))
