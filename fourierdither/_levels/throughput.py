"""Each frame's throughput: the share of the stars' light that it records.

    log flux(star, frame) = log flux(star) + log throughput(frame)

This is ensemble photometry (Honeycutt 1992, PASP 104, 435). Only the total fluxes of stars count,
since a peak, a planet's disc or a patch of nebula changes with the seeing. Errors come from the
scatter between stars, and throughputs that agree within them are made equal.

Where pixels lie far apart, a star's flux swings with its place among them, and is right only on
average. The lattices of a colour exposure are therefore averaged star by star. What swing is left
has a long upper tail, so a robust fit comes out low, by an amount that counts as an error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._core.frame import Frame
from .._stars.statistics import group_medians, renumbered, rows_of_groups
from .joint_fit import MAD_TO_SIGMA, Array, Indices, Pairs, fit_jointly, indicators
from .pooling import pooled
from .sky_samples import pixel_side
from .star_table import LEAST_SIGNAL, StarTable

# Among three stars, one that is variable or hit is outvoted.
LEAST_STARS = 3
# A star that is expected at less than this many times its own error is hidden by bad pixels.
_HIDDEN = 3.0
# Shares of a star's flux by which it may scatter beyond its stated error, up to what a colour
# camera loses between its pixels. Stars that need the last do not agree on a throughput.
_FLUX_ERRORS = np.geomspace(0.001, 0.5, 18)
# Fluxes of relative scatter s are fitted low by about this times s^2. Half is the median of a
# log-normal law; the rest is allowed because a flux that swings high states a larger error.
_SKEW = 1.0
# All stars of a frame share the error of its aperture correction, which their scatter hides. It is
# about a quarter of the PSF model's misfit, and no more than this on the real sets.
_SHARED_ERROR = 0.005
# A flat field may be off by this much across a frame, which looks like a ratio between frames that
# have a star on different parts of the detector.
_FLAT_ERROR = 0.01


class Throughputs(NamedTuple):
    """Each field has an entry for each frame."""

    values: Array
    """Over the reference's; exactly 1 where that is not significant."""
    islands: Indices
    """Values were measured against each other only if their frames have one number."""


def measure_throughputs(
    table: StarTable, frames: Sequence[Frame], reference: int, misfit: float
) -> Throughputs:
    """Compare whole exposures first, so that a chip without stars follows its neighbours.

    Seeing moves light into a halo that no aperture holds, alike for all stars of a frame. For a
    factor e in width, that is taken to be the ``misfit`` by which the PSF model misses a star.
    """
    # What a quarter of the frames lack has moved, or the frames are misplaced.
    is_missing = table.flux < table.upper_quartiles(table.flux) / 10
    table = table.rows(table.is_star & (4 * table.count(is_missing) <= table.count()))
    exposures = np.unique([frame.exposure for frame in frames], return_inverse=True)[1]
    chips = _chips(frames, exposures)
    table = table.averaged(chips)
    preferred = exposures == exposures[reference]
    halos = misfit * np.log([f.profile.fwhm(f.blur.terms[0]) if f.profile else 1.0 for f in frames])
    shared = min(misfit / 4, _SHARED_ERROR)
    tolerance = _FLAT_ERROR * _displacements(frames, preferred)
    logs, islands = np.zeros(len(frames)), exposures
    groupings = [exposures, chips][: 1 + (exposures.max() < chips.max())]
    for groups in groupings:
        found, linked = _log_ratios(table.times(np.exp(-logs)), groups, preferred, halos, shared)
        # Unless some ratio is beyond doubt, all may be the flat field's.
        logs += found * np.any(np.abs(found) > tolerance)
        islands = linked if groups is exposures else islands
    return Throughputs(np.exp(logs - logs[reference]), islands)


def _chips(frames: Sequence[Frame], exposures: Indices) -> Indices:
    """Number the frames; alike if they are lattices of one exposure, and so lie within a pixel."""
    centres = np.array([_landmarks(frame).mean(axis=0) for frame in frames])
    first = np.arange(len(frames))
    for members in rows_of_groups(exposures):
        apart = np.abs(centres[members, None] - centres[members]).max(axis=-1)
        first[members] = members[np.argmax(apart < pixel_side(frames[members[0]]), axis=1)]
    return renumbered(first)


def _landmarks(frame: Frame) -> Array:
    """Return where the middles of a frame's four quarters lie on the plane."""
    assert frame.pixel_map is not None
    ny, nx = frame.data.shape
    return frame.pixel_map(np.array([(1, 1), (1, 3), (3, 1), (3, 3)]) * [nx, ny] / 4)


def _displacements(frames: Sequence[Frame], preferred: NDArray[np.bool_]) -> Array:
    """Return how far each frame is moved or turned from the nearest preferred one, in its sides."""
    corners = np.array([_landmarks(frame) for frame in frames])
    moves = corners[:, None] - corners[preferred]
    sides = [max(frame.data.shape) * pixel_side(frame) for frame in frames]
    return np.asarray(np.linalg.norm(moves, axis=-1).mean(axis=-1).min(axis=1) / sides)


def _log_ratios(
    table: StarTable, groups: Indices, preferred: NDArray[np.bool_], halos: Array, shared: float
) -> tuple[Array, Indices]:
    """Fit one ratio to each group of frames, and return each frame's with its island."""
    count = groups.max() + 1
    measured, scatter, pairs, weights = _fit_ratios(table, groups[table.frame], count)
    islands, logs = pairs.islands(count), np.zeros(count)
    links = sparse.coo_array((weights, tuple(pairs.frames)), (count, count)).tocsr()
    links = links + links.T
    halos = group_medians(groups, halos, count)
    is_preferred = np.bincount(groups, preferred, count) > 0
    for island in np.flatnonzero(np.bincount(islands) > 1):
        members = np.flatnonzero(islands == island)
        own = links[members][:, members].toarray()
        np.fill_diagonal(own, 0)
        # The last term fixes the constant, which the stars leave free.
        covariance = np.linalg.inv(np.diag(own.sum(axis=1)) - own + own.mean())
        for biases in (halos[members], _SKEW * scatter[members] ** 2):
            bias = biases - np.median(biases)
            covariance += (np.outer(bias, bias) + np.diag(bias**2)) / 2
        covariance += shared**2 * np.eye(len(members))
        found = pooled(measured[members], covariance)
        anchors = found[is_preferred[members]] if is_preferred[members].any() else found
        logs[members] = found - np.sort(anchors)[len(anchors) // 2]
    return logs[groups], islands[groups]


def _fit_ratios(table: StarTable, owners: Indices, count: int) -> tuple[Array, Array, Pairs, Array]:
    """Return each group's logarithm and relative scatter, and the pairs of fluxes with weights.

    The logarithms are expanded about the last round's. Stars are thus chosen and weighted by what
    is expected of them, which their noise does not bias.
    """
    typical = table.upper_quartiles(table.flux)
    rows = typical > LEAST_SIGNAL * np.sqrt(table.variance)
    light = group_medians(owners[rows], table.flux[rows] / typical[rows], count)
    logs, floors = np.log(np.maximum(light, 0.1)), np.full(count, _FLUX_ERRORS[0])
    sources, weights = table.source.max(initial=0) + 1, np.empty(0)
    # A row's own error grows with its flux, so a cut on that would drop the high ones.
    usual = np.sqrt(group_medians(table.source, table.variance, sources)[table.source])
    usual *= group_medians(owners, np.sqrt(table.variance) / usual, count)[owners]
    for _ in range(3):
        each = np.exp(logs[owners])
        expected = each * group_medians(table.source, table.flux / each, sources)[table.source]
        rows = expected > np.maximum(LEAST_SIGNAL * usual, _HIDDEN * np.sqrt(table.variance))
        rows &= (table.count(rows) > 1) & (floors < _FLUX_ERRORS[-1])[owners]
        rows &= np.bincount(owners, rows, count)[owners] >= LEAST_STARS
        used, own, expected = table.rows(rows), owners[rows], expected[rows]
        values, noise = logs[own] + used.flux / expected - 1, used.variance / expected**2
        pairs = Pairs.of(used.source, own, 1e3 * noise**0.5, values, noise)
        if not len(pairs):
            return np.zeros(count), floors, pairs, np.empty(0)
        widened = replace(
            pairs, variance=pairs.variance + np.sum(floors[pairs.frames] ** 2, axis=0)
        )
        fit = fit_jointly(widened, indicators(own, count), count)
        # The scatter of a few stars is itself uncertain: this is about Student's t over sigma.
        caution = (1 + 4 / np.bincount(own)[pairs.frames].min(axis=0)) ** 2
        weights = widened.weights(fit.residuals, np.ones(count)) / caution
        logs, floors = np.clip(fit.terms, -5, 5), _flux_errors(pairs, fit.residuals, count)
    return logs, floors, pairs, weights


def _flux_errors(pairs: Pairs, residuals: Array, count: int) -> Array:
    """Return for each group the least error, as a share of the flux, that explains its scatter."""
    sizes = np.abs(residuals) / np.sqrt(pairs.variance + 2 * _FLUX_ERRORS[:, None] ** 2)
    ends = indicators(pairs.frames[0], count) + indicators(pairs.frames[1], count)
    explained = 2 * (ends.T @ (MAD_TO_SIGMA * sizes.T < 1)) >= ends.sum(axis=0)[:, None]
    explained[:, -1] = True
    return np.asarray(_FLUX_ERRORS[explained.argmax(axis=1)])


def clear_throughput(throughputs: Array) -> float:
    """Return the throughput to which a zero point that all frames state refers.

    Clouds only dim. So it is the reference's, 1, unless half of the frames agree on a higher one.
    """
    typical = np.sort(throughputs)[len(throughputs) // 2]
    agreeing = throughputs[np.abs(throughputs / typical - 1) < _FLAT_ERROR]
    if typical > 1 and len(agreeing) >= max(len(throughputs) / 2, 2):
        return float(np.median(agreeing))
    return 1.0
