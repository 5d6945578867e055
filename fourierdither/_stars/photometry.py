"""The total flux of each source in each frame that covers it.

The PSF is fitted at the source's place, with its neighbours taken out. That flux has the least
noise, but is off by as much as the model is. The sum over an aperture is noisier, but does not
depend on the shape. So the aperture's excess over the model is split into a share c that all stars
of a frame have, as in an aperture correction (Stetson 1990, PASP 102, 932), and the rest:

    flux = (1 + c) fitted + g (excess - c fitted)

g is near 1 where the model's error is far above the aperture's noise, and near 0 for a faint star.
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
from .statistics import Array, Indices, robust_weights

# A frame's aperture correction is zero to within this, before its stars are heard.
_CORRECTION_PRIOR = 0.1
# Stamps are fitted in batches of about this many pixels before binning.
_BATCH_PIXELS = 2**21


@dataclass(frozen=True, eq=False)
class FrameJob:
    """All that the photometry of one frame needs."""

    frame: Frame
    view: View
    places: Array
    """Those of the view's sources."""
    is_psf_star: NDArray[np.bool_]
    profile: Profile
    blur: Blur
    misfit: float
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


def measure_frame(job: FrameJob) -> Rows:
    """Return a row for each source that has any good pixels in a frame."""
    frame, view, window = job.frame, job.view, job.window
    assert frame.pixel_map is not None
    batch = max(_BATCH_PIXELS // ((2 * window.reach + 1) * window.binning) ** 2, 1)
    if len(view.source) > batch:
        frame = frame.loaded()
    parts = [np.s_[k : k + batch] for k in range(0, len(view.source), batch)]
    stamps = Stamps.joined(
        [cut_stamps(frame, view.pixels[k], job.places[k], window) for k in parts]
    )
    start = starting_values(
        job.frame.pixel_map(view.pixels) - job.places, to_shape(job.blur.at(job.places))
    )
    fit = fit_stamps(stamps, job.profile, start, FIXED_SHAPE)
    fit = _deblended(job, stamps, start, fit)

    size = job.profile.variances[0] + start[:, 4]
    chi_square, variances = fit.chi_square(job.misfit), fit.variances(FIXED_SHAPE)
    # A hit, or a shape that is not the PSF's, makes every figure less sure.
    doubt = np.maximum(chi_square / 2, 1)
    flux, flux_variance = _total_flux(fit, variances[:, FLUX], job)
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
    )
    kept = (fit.coverage > 1e-6) & (fit.expected > 1e-6) & np.isfinite(flux_variance)
    return Rows._make(column[kept] for column in rows)


def _deblended(job: FrameJob, stamps: Stamps, start: Array, fit: StampFit) -> StampFit:
    """Fit again, twice, the sources whose stamps hold the light of others."""
    pairs = KDTree(job.places).query_pairs(1.5 * job.window.radius, output_type="ndarray")
    if not len(pairs):
        return fit
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    rows, stamp = np.unique(own, return_inverse=True)
    blended = stamps[rows]
    for turn in range(2):
        neighbours = fit.parameters[other]
        neighbours[:, PLACE] += job.places[other] - job.places[own]
        # At first a faint source holds some of its bright neighbour's light, and gives none back.
        flux = fit.parameters[:, FLUX]
        is_real = (flux[other] > (0 if turn else flux[own])) & (fit.coverage[other] > 0.01)
        lighter = without_neighbours(blended, job.profile, stamp[is_real], neighbours[is_real])
        again = fit_stamps(lighter, job.profile, start[rows], FIXED_SHAPE)
        for name, column in vars(again).items():
            getattr(fit, name)[rows] = column
    return fit


def _total_flux(fit: StampFit, variance: Array, job: FrameJob) -> tuple[Array, Array]:
    """Return the fluxes with their share of the aperture's excess, and their variances."""
    fitted = fit.parameters[:, FLUX]
    # The aperture holds the fit's own noise too.
    noise = np.maximum(fit.excess_variance - variance, fit.excess_variance / 4) + 1e-30
    model_variance = (job.misfit * fitted) ** 2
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
