"""What the stars say of each frame: how much of their light it has, and how sharp they are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core.frame import Frame
from .bright_stars import Photometry
from .joint_fit import (
    MAD_TO_SIGMA,
    Array,
    Indices,
    Pairs,
    fit_jointly,
    group_medians,
    indicators,
    row_medians,
)
from .pooling import pooled
from .sky_samples import pixel_side

# "Several" stars: among three, one that is variable or hit is outvoted.
LEAST_STARS = 3
# A flux is compared with others only if it is this many times its error.
_LEAST_SIGNAL = 8.0
# Two fluxes within this share of each other confirm a star, and a frame with less than this share
# of it lacks the star. What a quarter of the frames lack is no star.
_ALIKE, _MISSING = 0.35, 0.1
# Stars do not agree on a ratio if they scatter by more than this share of their fluxes.
_DISAGREEMENT = 0.4
# Shares of a star's flux by which it may scatter beyond the sky's noise: from the photon noise of
# a bright star, to what a colour camera loses between its pixels.
_FLUX_ERRORS = np.geomspace(0.003, 0.6, 16)
# Apertures cannot tell a ratio smaller than this.
_LEAST_RATIO = 0.002
# The aperture loses about this much more light for each share that leaves the inner one.
_WINGS = 0.4
# A flat field may be off by this much across a frame, which looks like a ratio between frames that
# have a star on different parts of the detector.
_FLAT_ERROR = 0.01
# If this many stars agree this well in all frames, no more are measured.
_ENOUGH_STARS, _SAME_LIGHT = 8, 0.005


def are_alike(stars: Photometry, count: int) -> bool:
    """Tell whether a few stars show beyond doubt that all frames have one throughput and focus."""
    rows = np.bincount(stars.star)[stars.star] == count
    if rows.sum() < _ENOUGH_STARS * count:
        return False
    flux, peak = (values[rows].reshape(count, -1) for values in (stars.flux, stars.peak))
    if min(flux.min(), peak.min()) <= 0:
        return False
    ratios = flux / flux.mean(axis=0)
    light, sharpness = row_medians(ratios), row_medians(peak / peak.mean(axis=0))
    scatter = row_medians(np.abs(ratios - light[:, None])).max()
    return bool(max(np.ptp(light), scatter) < _SAME_LIGHT and sharpness.max() < 2 * sharpness.min())


class Quality(NamedTuple):
    """Each frame beside the better frames that cover the same stars."""

    stars: Indices
    light: Array
    """Its share of their flux."""
    light_error: Array
    blur: Array
    """The width of its stars over theirs, from the peak that goes with that flux."""


def judge_frames(stars: Photometry, frames: Sequence[Frame]) -> Quality:
    """Compare every frame with the upper quartile, so that half of the frames may be poor."""
    flux, peak = (_upper_quartiles(values, stars.star) for values in (stars.flux, stars.peak))
    depth = np.bincount(stars.star)[stars.star]
    error = np.sqrt(-_upper_quartiles(-stars.variance, stars.star))
    # Hits that fell on one place in two frames seldom have the same energy.
    alike = np.bincount(stars.star, np.abs(stars.flux - flux) < _ALIKE * flux)[stars.star]
    rows = (flux > 2 * _LEAST_SIGNAL * error) & (peak > 0) & ((alike > 1) | (depth == 2))
    owners, count = stars.frame[rows], len(frames)
    number = np.bincount(owners, minlength=count)
    light, sharpness, errors = (
        group_medians(values[rows] / standard[rows], owners, count)
        for values, standard in (
            (stars.flux, flux),
            (stars.peak, peak),
            (np.sqrt(stars.variance), flux),
        )
    )
    sides = np.array([pixel_side(frame) for frame in frames])
    # Larger pixels lower the peaks too.
    blur = np.sqrt(np.maximum(light, 0) / np.maximum(sharpness, 1e-6)) * sides.min() / sides
    return Quality(number, light, errors / np.sqrt(np.maximum(number, 1)), blur)


def _upper_quartiles(values: Array, groups: Indices) -> Array:
    """Return that of each row's group. It is the highest only in a group of one or two."""
    sizes = np.bincount(groups)
    place = np.where(sizes > 2, 3 * (sizes - 1) // 4, sizes - 1)
    chosen = (np.cumsum(sizes) - sizes + place)[groups]
    return np.asarray(values[np.lexsort((values, groups))][chosen])


def measure_throughputs(stars: Photometry, frames: Sequence[Frame], reference: int) -> Array:
    """Return each frame's flux over the reference's; exactly 1 where that is not significant.

    Whole exposures are compared first, so that a chip without stars follows its neighbours.
    """
    typical = _upper_quartiles(stars.flux, stars.star)
    errors = np.sqrt(stars.variance)
    is_missing = stars.flux + 3 * errors < _MISSING * typical
    is_steady = (4 * np.bincount(stars.star, is_missing) <= np.bincount(stars.star))[stars.star]
    rows = (
        is_steady & (typical > _LEAST_SIGNAL * errors) & (np.bincount(stars.star)[stars.star] > 1)
    )
    exposures = np.unique([frame.exposure for frame in frames], return_inverse=True)[1]
    preferred = exposures == exposures[reference]
    tolerance = _FLAT_ERROR * _displacements(frames, preferred)
    logs = np.zeros(len(frames))
    groupings = [exposures, np.arange(len(frames))][: 1 + (exposures.max() + 1 < len(frames))]
    for groups in groupings:
        logs += _log_ratios(stars.rows(rows), logs, groups, preferred, tolerance)
    return np.asarray(np.exp(logs - logs[reference]))


def _displacements(frames: Sequence[Frame], preferred: NDArray[np.bool_]) -> Array:
    """Return how far each frame is moved or turned from the nearest preferred one, in its sides."""
    corners = []
    for frame in frames:
        assert frame.pixel_map is not None
        ny, nx = frame.data.shape
        corners.append(frame.pixel_map(np.array([(1, 1), (1, 3), (3, 1), (3, 3)]) * [nx, ny] / 4))
    moves = np.array(corners)[:, None] - np.array(corners)[preferred]
    sides = [max(frame.data.shape) * pixel_side(frame) for frame in frames]
    return np.asarray(np.linalg.norm(moves, axis=-1).mean(axis=-1).min(axis=1) / sides)


def _log_ratios(
    stars: Photometry, known: Array, groups: Indices, preferred: NDArray[np.bool_], tolerance: Array
) -> Array:
    """Fit one ratio to each group of frames, beyond the logarithms that are ``known``."""
    count = groups.max() + 1
    ratios = _fit_ratios(stars, np.exp(-known[stars.frame]), groups[stars.frame], count)
    if ratios is None:
        return np.zeros(len(groups))
    is_preferred, logs = np.bincount(groups, preferred, count) > 0, np.zeros(count)
    for island in np.flatnonzero(np.bincount(ratios.island) > 1):
        members = np.flatnonzero((ratios.island == island) & ratios.is_known)
        if len(members) > 1:
            found = pooled(ratios.log[members], ratios.covariance(members), _LEAST_RATIO)
            anchors = found[is_preferred[members]] if is_preferred[members].any() else found
            logs[members] = found - np.sort(anchors)[len(anchors) // 2]
    # Unless some ratio is beyond doubt, all may be the flat field's.
    return logs[groups] * np.any(np.abs(logs[groups]) > _LEAST_RATIO + tolerance)


class _Ratios(NamedTuple):
    """Each field has an entry for each group of frames."""

    log: Array
    is_known: NDArray[np.bool_]
    """False if its stars are too few, or disagree."""
    precision: sparse.csr_array
    """The inverse of the covariance. A few stars in a thin overlap are a weak link."""
    seeing: Array
    """The logarithm of the share of a star that falls in the inner aperture, less a constant."""
    island: Indices
    """Ratios can be compared only among the groups that stars link, which have one number."""

    def covariance(self, members: Indices) -> Array:
        """Return that of some groups of one island, up to a constant."""
        links = self.precision[members][:, members].toarray()
        np.fill_diagonal(links, 0)
        # The last term fixes the constant, which the stars leave free.
        precision = links - np.diag(links.sum(axis=1)) + np.eye(len(members))
        wings = _WINGS * self.seeing[members]
        return np.asarray(np.linalg.inv(precision) + np.outer(wings, wings))


class _Terms(NamedTuple):
    """The stars that are bright enough to compare, and what each says of its frame's ratio."""

    stars: Photometry
    owners: Indices
    expected: Array
    log: Array

    def pairs(self, values: Array, floors: Array) -> Pairs:
        stars = self.stars
        variances = (stars.variance + stars.stray**2) / self.expected**2 + floors[self.owners] ** 2
        return Pairs.of(stars.star, self.owners, stars.pixel, values, variances)


def _terms(stars: Photometry, factors: Array, owners: Indices, light: Array) -> _Terms:
    """Expand the logarithms about a guess of each group's light.

    Stars are chosen and weighted by what is expected of them, which their noise does not bias.
    """
    each = light[owners] / factors
    expected = each * group_medians(stars.flux / each, stars.star, stars.star.max() + 1)[stars.star]
    rows = expected > _LEAST_SIGNAL * np.sqrt(stars.variance)
    rows &= np.bincount(stars.star, rows)[stars.star] > 1
    rows &= np.bincount(owners, rows)[owners] >= LEAST_STARS
    stars, owners, expected = stars.rows(rows), owners[rows], expected[rows]
    return _Terms(stars, owners, expected, np.log(light[owners]) + stars.flux / expected - 1)


def _fit_ratios(stars: Photometry, factors: Array, owners: Indices, count: int) -> _Ratios | None:
    if not len(owners):
        return None
    flux = stars.flux * factors
    typical = np.maximum(_upper_quartiles(flux, stars.star), np.finfo(float).tiny)
    light = np.maximum(group_medians(flux / typical, owners, count), _MISSING)
    floors = np.full(count, _FLUX_ERRORS[0])
    for is_last in (False, False, True):
        terms = _terms(stars, factors, owners, light)
        pairs, design = terms.pairs(terms.log, floors), indicators(terms.owners, count)
        if not len(pairs):
            return None
        fit = fit_jointly(pairs, design, count)
        if not is_last:
            least = terms.pairs(terms.log, np.zeros(count))
            light = np.exp(np.clip(fit.terms, np.log(_MISSING), -np.log(_MISSING)))
            floors = _flux_errors(least, fit.residuals, count)
    cores = (terms.stars.inner_flux - terms.stars.flux) / terms.expected
    seeing = fit_jointly(terms.pairs(cores, floors), design, count)
    number = np.bincount(terms.owners, minlength=count)
    # The scatter of a few stars is itself uncertain.
    caution = (1 + 2 / number[pairs.frames].min(axis=0)) ** 2
    differences = design[pairs.first] - design[pairs.second]
    weights = pairs.weights(fit.residuals, np.ones(count)) / caution
    precision = sparse.csr_array(differences.T @ differences.multiply(weights[:, None]))
    is_known = (precision.diagonal() > 0) & (floors <= _DISAGREEMENT)
    islands = connected_components(sparse.csr_matrix(precision), directed=False)[1]
    return _Ratios(fit.terms, is_known, precision, seeing.terms, islands)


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
