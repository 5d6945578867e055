"""The total flux of each source in each frame that covers it.

The PSF is fitted at the source's place, with its neighbours taken out. That flux has the least
noise, but is off by as much as the model is. The sum over an aperture is noisier, but does not
depend on the shape. So the aperture's excess over the model is split into a share c that all stars
of a frame have, as in an aperture correction (Stetson 1990, PASP 102, 932), and the rest:

    flux = (1 + c) fitted + g (excess - c fitted)

g is near 1 where the model's error is far above the aperture's noise, and near 0 for a faint star.

The wings beyond the aperture grow with the seeing. A few bright stars of each frame are therefore
summed in twice the radius too, and `with_wings` gives every flux their share.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.blur import Blur
from .._core.frame import Frame
from .._core.profile import Profile
from .catalogue import View
from .frame_effects import Sightings, frame_effects, shrink
from .locus import SURE_CLUMP
from .psf_fit import FLUX_FLOOR
from .stamp_fit import (
    FIXED_SHAPE,
    FLUX,
    FREE_SHAPE,
    PLACE,
    SHAPE,
    StampFit,
    fit_stamps,
    starting_values,
    to_shape,
    without_neighbours,
)
from .stamps import Stamps, Window, cut_stamps
from .statistics import Array, Indices, renumbered, robust_weights

# A frame's aperture correction is zero to within this, before its stars are heard.
_CORRECTION_PRIOR = 0.1
# The wings are measured on this many stars, which agree to about this share of their flux.
_WING_STARS, _WING_SCATTER = 16, 0.004
# A neighbour with this share of such a star's flux is masked.
_BRIGHT_NEIGHBOUR = 0.02
# The share of light in the wings changes by about this much with the logarithm of the FWHM.
_WINGS_PER_SEEING = 0.04
# At r from a star, its wings hold about this share of its light per area, times sigma / r^3. A
# neighbour's aperture and ring of sky differ by the second share of that.
_WING_HEIGHT, _UNEVEN = 0.12, 0.15
# Where stars are lost in one pixel, the model of one can be off by this share of it.
_UNRESOLVED_MISFIT = 0.15
# A knot of a star's rings has less than this share of its flux.
_RING_KNOT = 0.05
# Wings that differ by this share are as good as equal, and none hold more than the second.
_NEGLIGIBLE_WINGS, _LARGEST_WINGS = 0.001, 0.2
# A fit is bad from this chi-square per degree of freedom: three times a typical star's rms.
BAD_FIT = 9.0
# A neighbour is taken out if it puts this share of the noise, and of a star's peak, in its stamp.
_TRACE_OF_NOISE, _TRACE_OF_PEAK = 0.3, 1e-3
# Stamps are cut in batches of about this many pixels before binning.
_BATCH_PIXELS = 2**21


@dataclass(frozen=True, eq=False)
class FrameJob:
    """All that the photometry of one frame needs."""

    frame: Frame
    view: View
    places: Array
    """Those of the view's sources."""
    expected_flux: Array
    """Their rough fluxes in the catalogue."""
    is_confirmed: NDArray[np.bool_]
    is_psf_star: NDArray[np.bool_]
    is_crowded: NDArray[np.bool_]
    """Within the wide aperture."""
    profile: Profile
    blur: Blur
    misfit: float
    unresolved: float
    window: Window


class Rows(NamedTuple):
    """The columns of `Photometry`, and some that tell stars from other sources."""

    source: Indices
    frame: Indices
    flux: Array
    flux_variance: Array
    shift: Array
    shift_variance: Array
    chi_square: Array
    widening: Array
    """(rows, 3): the (t, e1, e2) that it has beyond the PSF, over the core's variance."""
    widening_variance: Array
    coverage: Array
    wings: Array
    """The light in the wide aperture over that in the usual one, less 1; NaN if not measured."""
    wings_variance: Array


def measure_frame(job: FrameJob) -> Rows:
    """Return a row for each source that has any good pixels in a frame."""
    frame, view, window = job.frame, job.view, job.window
    assert frame.pixel_map is not None
    shift = frame.pixel_map(view.pixels) - job.places
    batch = max(_BATCH_PIXELS // ((2 * window.reach + 1) * window.binning) ** 2, 1)
    frame = frame.loaded() if len(view.source) > _WING_STARS else frame
    parts = [np.s_[k : k + batch] for k in range(0, len(view.source), batch)]
    stamps = Stamps.joined(
        [cut_stamps(frame, view.pixels[k], job.places[k], window) for k in parts]
    )
    start = starting_values(shift, to_shape(job.blur.at(job.places)))
    fit = _deblended(job, stamps, start)

    size = job.profile.variances[0] + start[:, 4]
    chi_square, variances = fit.chi_square(job.misfit), fit.variances(FIXED_SHAPE)
    # A hit, or a shape that is not the PSF's, makes every figure less sure.
    doubt = np.maximum(chi_square / 2, 1)
    flux, flux_variance = _total_flux(fit, variances[:, FLUX], _glare(job, fit, size), job)
    step = np.linalg.solve(fit.normal, fit.gradient[..., None])[..., 0]
    unit = stamps.unit * stamps.side**2
    rows = Rows(
        view.source,
        np.full(len(flux), view.number),
        flux * unit,
        flux_variance * doubt * unit**2,
        fit.parameters[:, PLACE],
        (variances[:, PLACE].mean(axis=1) + size * (job.misfit / 2) ** 2) * doubt,
        chi_square,
        step[:, SHAPE] / size[:, None],
        fit.variances(FREE_SHAPE)[:, 4] / size**2,
        fit.coverage,
        *_wings(job, frame, fit, flux),
    )
    kept = (fit.coverage > 1e-6) & (fit.expected > 1e-6) & np.isfinite(flux_variance)
    return Rows._make(column[kept] for column in rows)


def with_wings(table: Rows, fwhm: Array) -> Rows:
    """Return the rows of all frames, with the light beyond the aperture added to their fluxes.

    ``fwhm`` has an entry for each input frame.
    """
    rows = np.flatnonzero(np.isfinite(table.wings))
    if not len(rows):
        return table
    source, frame = renumbered(table.source[rows]), renumbered(table.frame[rows])
    values, scatter = table.wings[rows, None], np.full(len(rows), _WING_SCATTER)
    level, variance = frame_effects(
        Sightings(source, frame, values, table.wings_variance[rows], scatter)
    )
    (mean,), shrunk = shrink(level, variance, _NEGLIGIBLE_WINGS)
    # Where the seeing differs, so do the wings, whether or not the stars can prove it.
    numbers = np.unique(table.frame[rows])
    prior = (_WINGS_PER_SEEING * np.log(fwhm[numbers]).std()) ** 2
    shrunk += (prior / (prior + variance))[:, None] * (level - shrunk)
    trust = 1 / (1 + 1 / np.sum(_CORRECTION_PRIOR**2 / 4 / variance))
    factors = np.full(
        table.frame.max() + 1, 1 + np.clip(trust * mean, -_LARGEST_WINGS / 10, _LARGEST_WINGS)
    )
    factors[numbers] *= (1 + shrunk[:, 0]) / (1 + mean)
    factor = factors[table.frame]
    return table._replace(flux=table.flux * factor, flux_variance=table.flux_variance * factor**2)


def _fit(job: FrameJob, stamps: Stamps, start: Array) -> StampFit:
    return fit_stamps(stamps, job.profile, start, FIXED_SHAPE, misfit=job.misfit, quickly=True)


def _first_fit(job: FrameJob, stamps: Stamps, start: Array) -> tuple[StampFit, Array]:
    """Return a fit of every source by itself, and the starting values that gave it.

    A hit beside a star can draw the fit away. So a bad fit is tried again from what the other
    frames show, and the flux that is nearer to theirs is kept.
    """
    fit, start = _fit(job, stamps, start), start.copy()
    flux, stars = fit.parameters[:, FLUX], job.is_psf_star
    rows = np.flatnonzero(job.is_confirmed & (fit.chi_square(job.misfit) > BAD_FIT))
    if not len(rows):
        return fit, start
    again, expected = start[rows], job.expected_flux / (stamps.unit * stamps.side**2)
    again[:, PLACE], again[:, FLUX] = 0, expected[rows] / job.frame.scale
    if np.count_nonzero(stars) >= SURE_CLUMP:
        again[:, PLACE] = np.median(fit.parameters[stars, PLACE], axis=0)
        again[:, FLUX] = expected[rows] * np.median(flux[stars] / expected[stars])
    other = _fit(job, stamps[rows], again)
    misses = np.abs([flux[rows], other.parameters[:, FLUX]] - again[:, FLUX])
    better = np.flatnonzero(misses[1] < misses[0])
    fit.put(rows[better], other, better)
    start[rows[better]] = again[better]
    return fit, start


def _deblended(job: FrameJob, stamps: Stamps, start: Array) -> StampFit:
    """Fit every source; again those with a brighter neighbour, and then those with a fainter."""
    fit, start = _first_fit(job, stamps, start)
    pairs = KDTree(job.places).query_pairs(1.5 * job.window.radius, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    gap = np.maximum(np.hypot(*(job.places[other] - job.places[own]).T) - job.window.radius, 0)
    blur, area = job.blur.terms[0], (job.view.side * job.window.binning) ** 2
    reaching, peak = area * job.profile.at(gap, 0, blur), area * job.profile.at(0, 0, blur)
    # The catalogue's order holds: a faint source's first fit may have slid on to a bright one.
    rank = np.arange(len(stamps)) - len(stamps) * job.is_confirmed
    is_brighter = rank[other] < rank[own]
    # What only other frames show is not here, though its fit may take up another's residual.
    is_here = job.is_confirmed | (job.view.signal_to_noise > 0)
    for is_first in (True, False) if len(pairs) else ():
        flux = fit.parameters[:, FLUX]
        trace = np.maximum(_TRACE_OF_PEAK * peak * flux[own], _TRACE_OF_NOISE)
        matters = (
            (flux[other] * reaching > trace) | (is_first & (gap == 0) & (flux[other] > 0))
        ) & (fit.coverage[other] > 0.01)
        # Nor is a star's own ring to be taken out of it.
        matters &= is_here[other] & (
            job.is_confirmed[other] | (flux[other] > _RING_KNOT * flux[own])
        )
        rows = np.unique(own[matters & (is_brighter == is_first)])
        # At first a faint source holds some of its bright neighbour's light, and gives none back.
        chosen = matters & np.isin(own, rows) & (is_brighter | (not is_first))
        lighter = _without(job, stamps[rows], fit, rows, own[chosen], other[chosen])
        fit.put(rows, _fit(job, lighter, start[rows]))
    return fit


def _without(
    job: FrameJob, stamps: Stamps, fit: StampFit, rows: Indices, own: Indices, other: Indices
) -> Stamps:
    """Return the stamps of some sorted rows, where each of ``own`` lacks its ``other``."""
    neighbours = fit.parameters[other]
    neighbours[:, PLACE] += job.places[other] - job.places[own]
    return without_neighbours(stamps, job.profile, np.searchsorted(rows, own), neighbours)


def _wings(job: FrameJob, frame: Frame, fit: StampFit, flux: Array) -> tuple[Array, Array]:
    """Return `Rows.wings` and its variance."""
    wings, variance = np.full((2, len(flux)), np.nan)
    rows = np.flatnonzero(job.is_psf_star & (flux**2 > 100 * fit.excess_variance) & (flux > 0))
    rows = np.sort(rows[np.argsort(job.is_crowded[rows], kind="stable")[:_WING_STARS]])
    if not len(rows):
        return wings, variance
    window = job.window.widened()
    stamps = cut_stamps(frame, job.view.pixels[rows], job.places[rows], window)
    apart = np.linalg.norm(job.places - job.places[rows, None], axis=-1)
    is_real = (flux > 0) & (fit.coverage > 0.01)
    stamp, other = np.nonzero((apart > 0) & (apart < window.radius + job.window.aperture) & is_real)
    start = starting_values(fit.parameters[rows, PLACE], fit.parameters[rows, SHAPE])
    stamps = _without(job, stamps, fit, rows, rows[stamp], other)
    # What the model leaves of a neighbour's core depends on the seeing, so it is not looked at.
    is_bright = flux[other] > _BRIGHT_NEIGHBOUR * flux[rows[stamp]]
    is_bright &= apart[stamp, other] > job.window.radius
    stamp, other = stamp[is_bright], other[is_bright]
    offsets = stamps.offsets()[stamp] - (job.places[other] - job.places[rows[stamp]])[:, None, None]
    k, y, x = np.nonzero(np.sum(offsets**2, axis=-1) < job.window.aperture**2)
    stamps.values[stamp[k], y, x] = np.nan
    wide = _fit(job, stamps, start)
    wings[rows] = (wide.parameters[:, FLUX] + wide.excess) / flux[rows] - 1
    variance[rows] = wide.excess_variance / flux[rows] ** 2
    # Where the wide aperture is cut, or holds something large, it says nothing of the wings.
    wings[np.abs(wings) > 2 * _LARGEST_WINGS] = np.nan
    return wings, variance


def _glare(job: FrameJob, fit: StampFit, size: Array) -> Array:
    """Return the variance that its neighbours give each source's aperture."""
    window, flux = job.window, fit.parameters[:, FLUX] * job.is_confirmed
    distance, nearest = KDTree(job.places).query(job.places, [2, 3, 4, 5], 0, 2, 4 * window.radius)
    gap = np.maximum(distance - window.radius, window.aperture)
    beside = np.append(flux, 0)[nearest]
    height = _WING_HEIGHT * np.sqrt(size)[:, None] * beside / gap**3
    # Within the aperture, a neighbour leaves the error of its model.
    inside = (
        max(job.misfit / 2, _UNRESOLVED_MISFIT * job.unresolved)
        * beside
        * (distance < window.aperture)
    )
    return np.asarray(np.sum((_UNEVEN * np.pi * window.aperture**2 * height) ** 2 + inside**2, 1))


def _total_flux(fit: StampFit, variance: Array, glare: Array, job: FrameJob) -> tuple[Array, Array]:
    """Return the fluxes with their share of the aperture's excess, and their variances."""
    fitted = fit.parameters[:, FLUX]
    # The aperture holds the fit's own noise too.
    noise = np.maximum(fit.excess_variance - variance, fit.excess_variance / 4) + glare
    model_variance = (max(job.misfit, _UNRESOLVED_MISFIT * job.unresolved) * fitted) ** 2
    correction, correction_variance = 0.0, 0.0
    if (stars := job.is_psf_star & (fitted > 0)).any():
        shares = fit.excess[stars] / fitted[stars]
        errors = noise[stars] / fitted[stars] ** 2 + (job.misfit / 2) ** 2
        weights = 1 / errors
        for _ in range(3):
            correction_variance = 1 / (weights.sum() + _CORRECTION_PRIOR**-2)
            correction = weights @ shares * correction_variance
            weights = robust_weights((shares - correction) ** 2, errors)
    gain = model_variance / (model_variance + noise)
    flux = fitted * (1 + correction) + gain * (fit.excess - correction * fitted)
    # What the model puts in bad pixels is only as good as the model.
    guessed = (1 - fit.coverage) * (3 * job.misfit) ** 2
    relative = FLUX_FLOOR**2 + guessed + (1 - gain) ** 2 * correction_variance
    return flux, variance + gain * noise + relative * fitted**2
