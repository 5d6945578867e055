"""The profile that a set's stars share, and each frame's blur.

The best sources of each frame are fitted one by one, each with its own flux, place and blur, so
that neither a cloud nor a misplaced frame is taken for a blur. Those on the stellar locus then give
the profile, by least squares with their own parameters eliminated. `blurs.py` does the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.blur import Blur
from .._core.frame import Frame
from .._core.parallel import Runner
from .._core.profile import FWHM_PER_SIGMA, Profile
from .blurs import Shapes, fit_blurs
from .catalogue import Matches, View, pixel_side
from .finder import best_in_cells
from .locus import SURE_CLUMP, on_locus
from .stamp_fit import (
    FIXED_SHAPE,
    FLUX,
    FLUX_AND_SKY,
    FREE_SHAPE,
    LEAST_VARIANCE,
    PLACE,
    SHAPE,
    SKY,
    WITH_PROFILE,
    StampFit,
    fit_stamps,
    starting_values,
    to_matrix,
    to_shape,
)
from .stamps import Stamps, Window, cut_stamps
from .statistics import Array, Indices, group_medians

# A source shows its shape from this signal-to-noise ratio, and all stars together from the second.
_LEAST_SIGNAL, _LEAST_TOTAL_SIGNAL = 8.0, 20.0
# Sources are taken from the cells of this grid over a frame: so many from each, or fewer in a set
# of so many frames that it would have over `_MOST_STAMPS`.
_CELLS, _PER_CELL, _LEAST_PER_CELL, _MOST_STAMPS = 4, 6, 2, 3000
# The profile is fitted to this many stamps.
_PROFILE_STAMPS = 100
# The prior of the profile, near a Moffat's with beta = 3: the outer Gaussians' amplitudes over the
# core's, and the steps between the variances over the core's. Each is known to a factor of e.
_USUAL_PROFILE = np.log([0.5, 0.15, 2.0, 7.0])
# A star's core has about this share of the variance of the Gaussian that the finder sees.
_CORE_SHARE = 0.65
# The good pixels must hold this share of the square of a star's model. Saturation leaves less.
LEAST_COVERAGE = 0.7
# No star is modelled better than the first. One or two sources that miss by the second are no
# stars, nor are many that miss by twice that. Real ones miss by 0.02 to 0.1, and the clouds of
# Neptune by 0.6.
LEAST_MISFIT, _NO_STAR = 0.01, 0.2
# Flat fields and the pixels' own response leave this share of any flux in doubt.
FLUX_FLOOR = 0.003
# A windowed centroid is good to about this many pixels, however bright the star.
_CENTROID_FLOOR = 0.01
# Pixel sizes are rounded to this share, so that distortion does not set equal frames apart.
_SIDE_STEP = 0.05


@dataclass(frozen=True, eq=False)
class PsfFit:
    """Lists have an entry for each input frame."""

    profile: Profile
    blurs: list[Blur]
    own_blurs: list[Blur]
    """As `Blurs.measured`."""
    misfit: float
    """How far the model is from a typical star, as a share of it."""
    stars: Indices
    """The sources that it was fitted to; none if the profile is only a guess."""


def pixel_blur(frame: Frame) -> Array:
    """Return the (t, e1, e2) that a frame has for its pixels not being the plane's unit."""
    side = 1.0 if frame.pixel_map is None else pixel_side(frame.pixel_map)
    side = np.exp(_SIDE_STEP * np.rint(np.log(side) / _SIDE_STEP))
    return np.array([(side**2 - 1) / 12, 0, 0])


def fit_psf(frames: Sequence[Frame], matches: Matches, runner: Runner) -> PsfFit:
    """Return the PSF of a set that has sources; a guess from their widths if none is a star."""
    sigmas = [_typical_sigma(view, matches) for view in matches.views]
    usual = np.median([s for s in sigmas if s] or _all_sigmas(matches))
    guess = _profile(np.append(np.log(_CORE_SHARE * usual**2), _USUAL_PROFILE))
    blurs = [Blur(to_matrix(pixel_blur(frame))[None]) for frame in frames]
    no_star = PsfFit(guess, blurs, _within_limits(blurs, frames, guess), _NO_STAR, np.empty(0, int))
    candidates = _candidates(frames, matches, sigmas, runner)
    if candidates is None:
        return no_star

    stamps, source, number, start = candidates
    start[:, 4] -= guess.variances[0]
    fit = fit_stamps(stamps, guess, start, FREE_SHAPE)
    rows = _stars_among(stamps, fit, guess, source, number)
    if not len(rows):
        return no_star
    best = rows[np.argsort(-fit.power[rows] / fit.pixel_variance[rows] / _excess(fit, rows))]
    best = best[:_PROFILE_STAMPS]
    first = fit.parameters[rows, SHAPE]
    typical = np.median(first[:, 0])
    by_frame = [group_medians(number[rows], column, len(frames), np.nan) for column in first.T]
    start[:, SHAPE] = np.nan_to_num(np.stack(by_frame, axis=1)[number] - [typical, 0, 0])
    core = guess.variances[0] + typical
    profile = _fit_profile(
        stamps[best], start[best], _profile(np.append(np.log(core), _USUAL_PROFILE))
    )
    start[:, 4] = np.maximum(start[:, 4], -profile.variances[0] / 2)
    fit = _fit_shapes(stamps, profile, start)
    rows = _stars_among(stamps, fit, profile, source, number)
    stars = np.unique(source[rows])
    signal = np.sum(fit.power[rows] / fit.core_variance[rows])
    if signal < _LEAST_TOTAL_SIGNAL**2:
        return no_star
    misfit = _typical_misfit(fit, rows)
    if misfit > (_NO_STAR if len(stars) < SURE_CLUMP else 2 * _NO_STAR):
        return no_star

    used, frame = np.unique(number[rows], return_inverse=True)
    explained = np.array([pixel_blur(f) for f in frames])
    size = profile.variances[0] + fit.parameters[rows, 4]
    shapes = Shapes(
        np.searchsorted(stars, source[rows]),
        frame,
        matches.places[source[rows]],
        fit.parameters[rows, SHAPE] - explained[number[rows]],
        _shape_variance(fit, rows, size),
        size,
        misfit,
    )
    bounds = [m.bounds(frames[n].box) for n in used if (m := frames[n].pixel_map) is not None]
    found = fit_blurs(shapes, bounds)
    # The profile takes the mean size, so that a steady set of round stars has no blur at all.
    mean_size = max(found.mean[0], LEAST_VARIANCE - profile.variances[0])
    profile = replace(profile, variances=tuple(float(v + mean_size) for v in profile.variances))

    def for_all(fitted: list[Blur]) -> list[Blur]:
        own, blurs = dict(zip(used, fitted, strict=True)), []
        for n in range(len(frames)):
            blur = own.get(n, Blur(to_matrix(found.mean)[None]))
            terms = blur.terms.copy()
            terms[0] += to_matrix(explained[n] - [mean_size, 0, 0])
            blurs.append(replace(blur, terms=terms))
        return _within_limits(blurs, frames, profile)

    return PsfFit(profile, for_all(found.shrunk), for_all(found.measured), misfit, stars)


def _all_sigmas(matches: Matches) -> Array:
    sigmas = np.concatenate([view.sigma for view in matches.views])
    return sigmas[sigmas > 0] if (sigmas > 0).any() else np.ones(1)


def _is_clear(view: View, matches: Matches) -> NDArray[np.bool_]:
    return matches.is_confirmed[view.source] & (view.signal_to_noise > _LEAST_SIGNAL)


def _typical_sigma(view: View, matches: Matches) -> float:
    """Return the width of the narrower of a frame's clear sources; 0 if it has none."""
    sigmas = np.sort(view.sigma[_is_clear(view, matches)][: _CELLS**2 * _PER_CELL])
    return float(sigmas[len(sigmas) // 5]) if len(sigmas) else 0.0


def _candidates(
    frames: Sequence[Frame], matches: Matches, sigmas: list[float], runner: Runner
) -> tuple[Stamps, Indices, Indices, Array] | None:
    """Return the stamps of bright sources with their sources, frames and starting values."""
    views = [(view, s) for view, s in zip(matches.views, sigmas, strict=True) if s]
    if not views:
        return None
    windows = [Window.around(FWHM_PER_SIGMA * s, 0, view.side) for view, s in views]
    reach = max(window.reach for window in windows)
    crowded = _is_crowded(matches, float(np.median([window.aperture for window in windows])))
    per_cell = np.clip(_MOST_STAMPS // (len(views) * _CELLS**2), _LEAST_PER_CELL, _PER_CELL)
    jobs, sources, variances = [], [], []
    for (view, sigma), window in zip(views, windows, strict=True):
        frame, rows = frames[view.number], np.flatnonzero(_is_clear(view, matches))
        # What is far wider than the stars would not fit in a stamp.
        rows = rows[view.sigma[rows] < 3 * sigma]
        rows = rows[np.argsort(crowded[view.source[rows]], kind="stable")]
        if len(rows) > per_cell * _CELLS**2:
            corner = view.pixels[rows].min(axis=0)
            extent = np.ptp(view.pixels[rows], axis=0) + 1
            spread = best_in_cells(view.pixels[rows] - corner, extent[::-1], _CELLS, per_cell)
            rows = rows[spread]
        source = view.source[rows]
        jobs.append(
            (frame, view.pixels[rows], matches.places[source], replace(window, reach=reach))
        )
        sources.append(source)
        variances.append(_CORE_SHARE * view.sigma[rows] * sigma)
    stamps = Stamps.joined(list(runner.stream(_cut, jobs, "Measuring the PSF")))
    shifts = [f.pixel_map(at) - places for f, at, places, _ in jobs if f.pixel_map is not None]
    start = starting_values(np.concatenate(shifts), np.zeros(3))
    start[:, 4] = np.concatenate(variances)
    numbers = np.repeat([view.number for view, _ in views], list(map(len, sources)))
    return stamps, np.concatenate(sources), numbers, start


def _cut(job: tuple[Frame, Array, Array, Window]) -> Stamps:
    return cut_stamps(*job)


def _is_crowded(matches: Matches, radius: float) -> NDArray[np.bool_]:
    """Return which sources have one of a tenth of their light, or more, within a radius."""
    _, nearest = KDTree(matches.places).query(matches.places, [2, 3], 0, 2, radius)
    beside = np.append(matches.flux * matches.is_confirmed, 0)[nearest].max(axis=1)
    return np.asarray(beside > 0.1 * matches.flux)


def _typical_misfit(fit: StampFit, rows: Indices) -> float:
    """Return the median misfit, in which stamps count by how well they can show one."""
    misfit, weights = fit.misfit[rows], fit.power[rows] / fit.pixel_variance[rows]
    order = np.argsort(misfit)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return max(float(misfit[order[middle]]), LEAST_MISFIT)


def _excess(fit: StampFit, rows: Indices) -> Array:
    """Return how much worse each stamp fits than a typical one, as a factor on its variances."""
    return np.maximum(fit.chi_square(_typical_misfit(fit, rows))[rows], 1)


def _shape_variance(fit: StampFit, rows: Indices, size: Array) -> Array:
    """Return the variance of S from noise, and from a hit or a neighbour that spoils the fit."""
    noise = fit.variances(FREE_SHAPE)[rows, SHAPE].mean(axis=1)
    usual = 2 * (fit.expected[rows] / fit.power[rows] + _typical_misfit(fit, rows) ** 2)
    return np.asarray(noise + size**2 * np.maximum(fit.residual[rows] / fit.power[rows] - usual, 0))


def _stars_among(
    stamps: Stamps, fit: StampFit, profile: Profile, source: Indices, number: Indices
) -> Indices:
    """Return the rows of the stamps that show a whole star."""
    size = profile.variances[0] + fit.parameters[:, 4]
    narrowest = size - np.hypot(*fit.parameters[:, 5:].T)
    is_whole = (fit.coverage > LEAST_COVERAGE) & (fit.parameters[:, FLUX] > 0)
    is_whole &= fit.power > (_LEAST_SIGNAL / 2) ** 2 * fit.core_variance
    # A hit or a hot pixel is as sharp as a fit can be.
    is_whole &= (narrowest > 1.01 * LEAST_VARIANCE * stamps.side**2) & (size < stamps.radius**2 / 9)
    rows = np.flatnonzero(is_whole)
    if not len(rows):
        return rows
    numbers = [np.unique(column[rows], return_inverse=True)[1] for column in (source, number)]
    return rows[on_locus(*numbers, size[rows], _shape_variance(fit, rows, size[rows]))]


def _fit_shapes(stamps: Stamps, profile: Profile, start: Array) -> StampFit:
    """Fit each stamp's blur, to a star whose flux and centroid are known without any model.

    An undersampled star has too few pixels for a rough model to give all three.
    """
    first = fit_stamps(stamps, profile, start, FIXED_SHAPE)
    start, known = start.copy(), np.zeros_like(start)
    start[:, FLUX] = first.parameters[:, FLUX] + first.excess
    start[:, SKY] = first.parameters[:, SKY]
    known[:, FLUX] = 1 / (4 * first.excess_variance + (FLUX_FLOOR * start[:, FLUX]) ** 2)
    known[:, PLACE] = 1 / (
        9 * first.variances(FIXED_SHAPE)[:, PLACE] + (_CENTROID_FLOOR * stamps.side[:, None]) ** 2
    )
    return fit_stamps(stamps, profile, start, FREE_SHAPE, known=known)


def _profile(logs: Array) -> Profile:
    """Return the profile for the logarithms of its core's variance, and of `_USUAL_PROFILE`'s."""
    amplitudes = np.append(1, np.exp(logs[1:3]))
    variances = np.exp(logs[0]) * np.cumsum(np.append(1, np.exp(logs[3:])))
    return Profile(tuple((amplitudes / amplitudes.sum()).tolist()), tuple(variances.tolist()))


def _fit_profile(stamps: Stamps, start: Array, guess: Profile) -> Profile:
    """Return the profile that suits some stamps best, whose places and blurs are held."""
    logs = np.append(np.log(guess.variances[0]), _USUAL_PROFILE)
    usual, every, own = logs.copy(), np.arange(len(stamps)), np.s_[:FLUX_AND_SKY]
    least = np.max(LEAST_VARIANCE * stamps.side**2 - start[:, 4] - stamps.smear)
    shared = [4, *range(FREE_SHAPE, WITH_PROFILE)]
    for _ in range(10):
        profile = _profile(logs)
        fit = fit_stamps(stamps, profile, start, FLUX_AND_SKY, derivatives=WITH_PROFILE)
        weights, cross = 1 / _excess(fit, every), fit.normal[:, own, shared]
        response = np.linalg.solve(fit.normal[:, own, own], cross)
        reduced = fit.normal[:, shared][..., shared] - cross.swapaxes(1, 2) @ response
        gradient = fit.gradient[:, shared] - (fit.gradient[:, None, own] @ response)[:, 0]
        # The kernel's derivatives are by a shift of all three variances, and of the outer two.
        chain, (core, middle, outer) = np.eye(5), profile.variances
        chain[[0, 3, 4], 0] = core, middle - core, outer - core
        chain[3:, 3:] = [[middle - core, 0], [middle - core, outer - middle]]
        normal = chain.T @ np.tensordot(weights, reduced, 1) @ chain
        step = np.linalg.solve(normal + np.eye(5), chain.T @ (weights @ gradient) + usual - logs)
        if step @ normal @ step < 0.02 * len(stamps):
            break
        logs += step / max(1, np.abs(step).max() / 0.7)
        logs[0] = np.log(max(np.exp(logs[0]), least))
    return profile


def _within_limits(blurs: list[Blur], frames: Sequence[Frame], profile: Profile) -> list[Blur]:
    """Widen any blur that would make the profile's core narrower than a pixel, anywhere."""
    corners = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    limited = []
    for blur, frame in zip(blurs, frames, strict=True):
        shape = to_shape(
            blur.at(blur.centre + corners * blur.radius) if len(blur.terms) > 1 else blur.terms
        )
        narrowest = profile.variances[0] + np.min(shape[:, 0] - np.hypot(*shape[:, 1:].T))
        lack = LEAST_VARIANCE * (1 + 12 * pixel_blur(frame)[0]) - narrowest
        terms = blur.terms.copy()
        terms[0, ::2] += max(lack, 0)
        limited.append(replace(blur, terms=terms))
    return limited
