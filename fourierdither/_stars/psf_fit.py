"""The profile that a set's stars share, and each frame's blur.

The best sources of each frame are fitted one by one, each at its own centroid and with its own
flux, so that neither a cloud nor a misplaced frame is taken for a blur. Those on the stellar locus
give the profile. Each is then fitted once more for its own blur, and `blurs.py`
turns those into the frames'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.blur import Blur
from .._core.frame import Frame
from .._core.parallel import Runner
from .._core.profile import Profile
from .blurs import Blurs, fit_blurs
from .candidates import LEAST_SIGNAL, Candidates, choose_candidates, usual_sigma
from .catalogue import Matches, pixel_side
from .frame_effects import Sightings
from .locus import SURE_CLUMP, on_locus
from .profile_fit import fit_profile, usual_profile, with_rings
from .stamp_fit import (
    FIXED_SHAPE,
    FLUX,
    FREE_SHAPE,
    LEAST_MISFIT,
    LEAST_VARIANCE,
    PLACE,
    SHAPE,
    SKY,
    StampFit,
    fit_stamps,
    starting_values,
    to_matrix,
    to_shape,
    without_neighbours,
)
from .stamps import Stamps
from .statistics import Array, Indices, group_medians, renumbered, rows_of_groups

# All stars together must reach this signal-to-noise ratio to show a PSF.
_LEAST_TOTAL_SIGNAL = 20.0
# The profile is fitted to this many stamps.
_PROFILE_STAMPS = 100
# The profile and the blurs are fitted in turn, at most so often, until the blurs change by less
# than this share of the core's variance.
_TURNS, _SETTLED = 3, 0.03
# A star's core has about this share of the variance of the Gaussian that the finder sees.
_CORE_SHARE = 0.65
# The good pixels must hold this share of the square of a star's model. Saturation leaves less.
LEAST_COVERAGE = 0.7
# One or two sources that the model misses by this much are no stars, nor are many that it misses by
# twice that. Real ones miss by 0.02 to 0.1, and a planet's disc by 0.17 or more.
_NO_STAR = 0.15
# The S of a star scatters by this many misfits, times its variance.
_SCATTER_PER_MISFIT = 2.0
# Its pixel phase adds the first, in pixels squared, if its core has the second for a variance.
_PHASE_SCATTER, _SHARP_CORE = 0.04, 0.2
# Between these variances of its core, in its own pixels squared, a star is lost in one pixel. The
# blur of such a frame can be off by this much.
_UNRESOLVED, _UNRESOLVED_ERROR = (0.12, 0.17), 0.1
# From about this variance, a star's own pixels give its flux and its place.
_WELL_SAMPLED = 0.35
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
    frame_misfits: Array
    """That in each frame, which is larger where the stars are trailed or out of focus."""
    unresolved: Array
    """1 for a frame whose stars are lost in one pixel, falling to 0 for one that samples them."""
    stars: Indices
    """The sources that it was fitted to; none if the profile is only a guess."""


def pixel_blur(frame: Frame) -> Array:
    """Return the (t, e1, e2) that a frame has for its pixels not being the plane's unit."""
    side = 1.0 if frame.pixel_map is None else pixel_side(frame.pixel_map)
    side = np.exp(_SIDE_STEP * np.rint(np.log(side) / _SIDE_STEP))
    return np.array([(side**2 - 1) / 12, 0, 0])


def fit_psf(frames: Sequence[Frame], matches: Matches, runner: Runner) -> PsfFit:
    """Return the PSF of a set that has sources; a guess from their widths if none is a star."""
    guess = usual_profile(_CORE_SHARE * usual_sigma(matches) ** 2)
    candidates = choose_candidates(frames, matches, runner)
    found = None if candidates is None else _fit_candidates(candidates, guess, len(frames))
    if candidates is None or found is None:
        blurs = [Blur(to_matrix(pixel_blur(frame))[None]) for frame in frames]
        own, misfits = _within_limits(blurs, frames, guess), np.full(len(frames), _NO_STAR)
        return PsfFit(guess, blurs, own, _NO_STAR, misfits, 0 * misfits, np.empty(0, np.intp))

    profile, fit, rows = found
    source, number = candidates.source[rows], candidates.frame[rows]
    used, misfit = np.unique(number), fit.typical_misfit(rows)
    misfits = _frame_misfits(candidates, fit, rows, len(frames))

    explained = np.array([pixel_blur(frame) for frame in frames])
    size = profile.variances[0] + fit.parameters[rows, 4]
    shapes = Sightings(
        renumbered(source),
        renumbered(number),
        fit.parameters[rows, SHAPE] - explained[number],
        _shape_variance(fit, rows, size, _spoilage(candidates, fit, rows, misfits[number])),
        _expected_scatter(misfit, size, candidates.stamps.side[rows]),
    )
    bounds = [m.bounds(frames[n].box) for n in used if (m := frames[n].pixel_map) is not None]
    areas = 1 + 12 * explained[:, 0]
    unresolved = np.interp((profile.variances[0] + explained[:, 0]) / areas, _UNRESOLVED, (1, 0))
    doubt = (_UNRESOLVED_ERROR * areas * unresolved)[used] ** 2
    blurred = fit_blurs(shapes, candidates.places[rows], size, bounds, doubt)
    profile, shrunk, measured = _for_all_frames(profile, blurred, used, frames)
    return PsfFit(profile, shrunk, measured, misfit, misfits, unresolved, np.unique(source))


def _fit_candidates(
    candidates: Candidates, guess: Profile, count: int
) -> tuple[Profile, StampFit, Indices] | None:
    """Return the profile, each stamp's own fit with it, and the rows that are stars, if any."""
    stamps, start = candidates.stamps, starting_values(candidates.shift, np.zeros(3))
    start[:, 4] = _CORE_SHARE * candidates.variance - guess.variances[0]
    fit = fit_stamps(stamps, guess, start, FREE_SHAPE, misfit=candidates.is_forced.astype(float))
    start[candidates.is_forced, PLACE] = fit.parameters[candidates.is_forced, PLACE]
    rows = _stars_among(candidates, fit, guess)
    if not len(rows):
        return None
    profile, held = guess, np.full((count, 3), np.inf)
    for _ in range(_TURNS):
        shapes, number = fit.parameters[rows, SHAPE], candidates.frame[rows]
        typical = np.median(shapes[:, 0])
        levels = np.stack(
            [group_medians(number, c, count) for c in (shapes - [typical, 0, 0]).T], 1
        )
        core = profile.variances[0] + typical
        if (np.abs(levels - held)[number, 0] < _SETTLED * (core + levels[number, 0])).all():
            break
        held, start[:, SHAPE] = levels, levels[candidates.frame]
        misfits = _frame_misfits(candidates, fit, rows, count)[candidates.frame]
        best = _best_for_profile(candidates, fit, rows, profile)
        stamps = _alone(
            candidates,
            fit,
            start,
            replace(profile, variances=tuple(np.add(profile.variances, typical))),
        )
        profile = fit_profile(stamps[best], start[best], core)
        start[:, 4] = np.maximum(start[:, 4], -0.7 * profile.variances[0])
        fit = _fit_shapes(stamps, with_rings(stamps[best], start[best], profile), start, misfits)
        rows = _stars_among(candidates, fit, profile)
        if not len(rows):
            return None
    # From here on, a misfit is that of the three Gaussians, which the later steps use.
    plain = fit_stamps(stamps, profile, fit.parameters, FIXED_SHAPE, quickly=True)
    fit = replace(fit, residual=plain.residual)
    if np.sum(fit.power[rows] / fit.core_variance[rows]) < _LEAST_TOTAL_SIGNAL**2:
        return None
    are_few = len(np.unique(candidates.source[rows])) < SURE_CLUMP
    if fit.typical_misfit(rows) > (_NO_STAR if are_few else 2 * _NO_STAR):
        return None
    return profile, fit, rows


def _alone(candidates: Candidates, fit: StampFit, start: Array, profile: Profile) -> Stamps:
    """Return the stamps less their neighbours, whose fluxes are known roughly."""
    stamp, apart, share = candidates.neighbours
    stars = start[stamp]
    stars[:, PLACE] += apart
    stars[:, FLUX] = share * np.maximum(fit.parameters[stamp, FLUX], 0)
    return without_neighbours(candidates.stamps, profile, stamp, stars)


def _best_for_profile(
    candidates: Candidates, fit: StampFit, rows: Indices, profile: Profile
) -> Indices:
    """Return the rows that are brightest, best sampled and least spoilt."""
    spoilage = _spoilage(candidates, fit, rows, fit.typical_misfit(rows))
    sampling = (profile.variances[0] + fit.parameters[rows, 4]) / candidates.stamps.side[rows] ** 2
    quality = np.minimum(sampling, _UNRESOLVED[1]) ** 4 / (
        fit.pixel_variance[rows] / fit.power[rows] + spoilage
    )
    order = np.argsort(-quality, kind="stable")
    order = order[quality[order] > quality[order[:_PROFILE_STAMPS]].min() / 10]
    # The frames take turns, as only the sharp ones show a ring, and only all of them its blurring.
    turns = np.empty(len(order))
    for own in rows_of_groups(candidates.frame[rows[order]]):
        turns[own] = np.arange(len(own))
    order = order[np.argsort(turns, kind="stable")[:_PROFILE_STAMPS]]
    return rows[order[spoilage[order] <= max(np.median(spoilage), _NO_STAR**2)]]


def _for_all_frames(
    profile: Profile, found: Blurs, used: Indices, frames: Sequence[Frame]
) -> tuple[Profile, list[Blur], list[Blur]]:
    """Return the profile with the mean size in it, and both kinds of blur for every frame."""
    # A steady set of round stars then has no blur at all.
    mean_size = max(found.mean[0], LEAST_VARIANCE - profile.variances[0])
    profile = replace(profile, variances=tuple(float(v + mean_size) for v in profile.variances))

    def for_each(fitted: list[Blur]) -> list[Blur]:
        own, blurs = dict(zip(used, fitted, strict=True)), []
        for n, frame in enumerate(frames):
            blur = own.get(n, Blur(to_matrix(found.mean)[None]))
            terms = blur.terms.copy()
            terms[0] += to_matrix(pixel_blur(frame) - [mean_size, 0, 0])
            blurs.append(replace(blur, terms=terms))
        return _within_limits(blurs, frames, profile)

    return profile, for_each(found.shrunk), for_each(found.measured)


def _expected_scatter(misfit: float, size: Array, side: Array) -> Array:
    """Return how much the S of one star would differ between equal frames, beyond its noise."""
    phase = _PHASE_SCATTER * side**2 * min(_SHARP_CORE / np.median(size / side**2), 1.2) ** 4
    return np.asarray(np.hypot(_SCATTER_PER_MISFIT * (misfit + LEAST_MISFIT) * size, phase))


def _frame_misfits(candidates: Candidates, fit: StampFit, rows: Indices, count: int) -> Array:
    """Return the set's misfit for each frame, or its own if enough stars show a larger one."""
    misfits = np.full(count, fit.typical_misfit(rows))
    for n, own in enumerate(rows_of_groups(candidates.frame[rows])):
        if len(own) >= SURE_CLUMP:
            misfits[n] = max(fit.typical_misfit(rows[own]), misfits[n])
    return misfits


def _spoilage(candidates: Candidates, fit: StampFit, rows: Indices, misfit: Array | float) -> Array:
    """Return the square of the share by which a hit or a neighbour may have changed each stamp.

    It shows as a bad fit, or as more light than the source has in the other frames.
    """
    usual = 2 * (fit.expected[rows] / fit.power[rows] + misfit**2)
    badness = np.maximum(fit.residual[rows] / fit.power[rows] - usual, 0)
    source, frame = renumbered(candidates.source[rows]), renumbered(candidates.frame[rows])
    logs = np.log(fit.parameters[rows, FLUX] * candidates.scale[rows])
    logs -= group_medians(source, logs, len(rows))[source]
    logs -= (
        (group_medians(frame, logs, len(rows))[frame]) * (np.bincount(frame) >= SURE_CLUMP)[frame]
    )
    noise = fit.excess_variance[rows] / fit.parameters[rows, FLUX] ** 2 + misfit**2
    return np.asarray(badness + np.maximum(np.maximum(logs, 0) ** 2 - 4 * noise, 0))


def _shape_variance(fit: StampFit, rows: Indices, size: Array, spoilage: Array) -> Array:
    """Return the variance of each element of S."""
    noise = fit.variances(FREE_SHAPE)[rows, SHAPE].mean(axis=1)
    return np.asarray(noise + spoilage * np.maximum(size, np.median(size)) ** 2)


def _stars_among(candidates: Candidates, fit: StampFit, profile: Profile) -> Indices:
    """Return the rows of the stamps that show a whole star."""
    stamps, size = candidates.stamps, profile.variances[0] + fit.parameters[:, 4]
    narrowest = size - np.hypot(*fit.parameters[:, 5:].T)
    is_whole = (fit.coverage > LEAST_COVERAGE) & (fit.parameters[:, FLUX] > 0)
    is_whole &= fit.power > (LEAST_SIGNAL / 2) ** 2 * fit.core_variance
    # A hit or a hot pixel is as sharp as a fit can be.
    is_whole &= (narrowest > 1.01 * LEAST_VARIANCE * stamps.side**2) & (size < stamps.radius**2 / 9)
    rows = np.flatnonzero(is_whole)
    if not len(rows):
        return rows
    source, frame = renumbered(candidates.source[rows]), renumbered(candidates.frame[rows])
    spoilage = _spoilage(candidates, fit, rows, fit.typical_misfit(rows))
    variance = _shape_variance(fit, rows, size[rows], spoilage)
    return rows[on_locus(source, frame, candidates.places[rows], size[rows], variance)]


def _fit_shapes(stamps: Stamps, profile: Profile, start: Array, misfit: Array) -> StampFit:
    """Fit each stamp's blur, to a star whose flux and centroid are known without any model.

    An undersampled star has too few pixels for a rough model to give all three. A well-sampled one
    has enough, and its neighbours disturb an aperture more than a fit.
    """
    first = fit_stamps(stamps, profile, start, FIXED_SHAPE, misfit=misfit)
    start, known = start.copy(), np.zeros_like(start)
    start[:, FLUX] = first.parameters[:, FLUX] + first.excess
    start[:, SKY] = first.parameters[:, SKY]

    size = (profile.variances[0] + start[:, 4]) / stamps.side**2
    slack = 1 + (size / _WELL_SAMPLED) ** 4
    known[:, FLUX] = 1 / (4 * first.excess_variance + (slack * FLUX_FLOOR * start[:, FLUX]) ** 2)
    floor = (slack * _CENTROID_FLOOR * stamps.side)[:, None]
    known[:, PLACE] = 1 / (9 * first.variances(FIXED_SHAPE)[:, PLACE] + floor**2)
    return fit_stamps(stamps, profile, start, FREE_SHAPE, known=known, misfit=misfit)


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
