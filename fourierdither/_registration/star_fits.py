"""Sharper positions for undersampled stars, by a fit of the profile that they all share.

What a pixel near a star receives is a smooth function of where the star lies within its own pixel.
Many stars show that function, aliases and all, so no window is needed to keep the aliases out.
"""

from __future__ import annotations

import numpy as np

from .._core.pixel_map import PixelMap
from .._stars.peaks import USUAL_RADIUS
from .pointing import Floats
from .refinement import Measured
from .sightings import Sightings, medians

# The functions are polynomials of this degree, which follow optics that pass 1.5 cycles per pixel.
_DEGREE = 5
_POWERS = np.array([(p, q) for p in range(_DEGREE + 1) for q in range(_DEGREE + 1 - p)])
# So many sightings are needed to learn them.
_FEWEST = 6 * len(_POWERS)


def by_profile(
    seen: Sightings, measured: Measured, maps: dict[int, PixelMap]
) -> tuple[Floats, Floats, Floats] | None:
    """Return positions, covariances and radii with the sharp stars refitted, if there are many."""
    pixels, covariance, radius = (part.copy() for part in measured.window(1))
    sharp = medians(seen.radius, seen.star)[seen.star] < USUAL_RADIUS
    sharp &= np.abs(pixels - measured.middle).max(axis=1) < 1
    if sharp.sum() < _FEWEST:
        return None
    rows, stars, middles = np.flatnonzero(sharp), seen[sharp].renumbered(), measured.middle[sharp]
    values, variance = measured.core[sharp].reshape(len(middles), 2, -1).swapaxes(0, 1)
    # A star's mean place has the aliases of the window at first, and loses them round by round.
    for _ in range(3):
        places = stars.on_plane(maps, pixels[sharp])[0]
        totals = np.stack([np.bincount(stars.star, axis) for axis in places.T], axis=-1)
        expected = stars.in_pixels(maps, (totals / np.bincount(stars.star)[:, None])[stars.star])
        expected = np.clip(expected, middles - 0.75, middles + 0.75)
        # A few thousand sightings at a time are plenty to learn from, and keep the arrays small.
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // 4096):
            phases = expected[part] - middles[part]
            steps, covariance[rows[part]] = fit_profile(values[part], variance[part], phases)
            pixels[rows[part]] = expected[part] + steps
    return pixels, covariance, radius


def fit_profile(values: Floats, variance: Floats, phases: Floats) -> tuple[Floats, Floats]:
    """Return the steps from the expected (x, y) of stars to the fitted ones, and their covariance.

    ``values`` and ``variance`` have a row of pixels around each star, and ``phases`` is where it is
    expected, from the middle one.
    """
    terms, values, variance = _terms(phases), values.astype(float), variance.astype(float)
    fluxes = np.maximum(values.sum(axis=1), np.sqrt(variance.sum(axis=1)))[:, None]
    shares, noise = values / fluxes, variance / fluxes**2
    misfit = np.sum((shares - np.median(shares, axis=0)) ** 2, axis=1)
    # Blends and galaxies lose their weight, as they fit worse and worse.
    for _ in range(3):
        weighted = terms.T / (misfit + np.percentile(misfit, 20) + 1e-12)
        solver = np.linalg.pinv(weighted @ terms, hermitian=True) @ weighted
        coefficients = solver @ shares
        # Each star is compared with what the others make of the profile.
        own_part = np.minimum(np.sum(terms * solver.T, axis=1, keepdims=True), 0.99)
        residuals = (shares - terms @ coefficients) / (1 - own_part)
        misfit = np.sum(residuals**2, axis=1)

    slopes = [(_terms(phases + step) - terms) * 1e5 for step in np.eye(2) / 1e5]
    design = (np.stack([*slopes, terms], axis=1) @ coefficients) / np.sqrt(noise)[:, None]
    residuals /= np.sqrt(noise)
    covariance = np.linalg.inv(design @ design.swapaxes(1, 2) + 1e-9 * np.eye(3))
    steps = (covariance @ design @ residuals[..., None]).swapaxes(1, 2)
    chi_square = np.sum((residuals - (steps @ design)[:, 0]) ** 2, axis=1) / (values.shape[1] - 3)
    return steps[:, 0, :2], covariance[:, :2, :2] * np.maximum(chi_square, 1)[:, None, None]


def _terms(phases: Floats) -> Floats:
    x, y = (np.polynomial.legendre.legvander(2 * axis, _DEGREE) for axis in phases.T)
    return np.asarray(x[:, _POWERS[:, 0]] * y[:, _POWERS[:, 1]])
