"""The robust fit of one star to each stamp.

    value(x) = flux * pixel area * (P * G(S))(x - place) + sky

with the profile P and the Gaussian G of `_core/profile.py`. S is held as (t, e1, e2), where
xx = t + e1, yy = t - e1 and xy = e2, since these three have equal and independent errors.
A sharp core is the mean of four narrower Gaussians, a quarter of a pixel either way. Like a real
pixel, and unlike one Gaussian, that holds the same light wherever the star falls.

The fit is Gauss-Newton with Gaussian priors. All pixels of a stamp count alike, so that where the
profile is not quite right, a bright star and a faint one still give the same S. A pixel that misses
by far more than noise and a rough profile allow, as under a hit, loses its weight (Geman-McClure).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .._core.profile import Profile
from .stamps import Stamps
from .statistics import Array, Indices, weighted_median

Pixels = NDArray[np.float32]

# The columns of the parameters. After them come the derivatives by the logarithms of the outer
# Gaussians' amplitudes, and then by their variances.
FLUX, SKY, PLACE, SHAPE = 0, 1, slice(2, 4), slice(4, 7)
FLUX_AND_SKY, FIXED_SHAPE, FREE_SHAPE, WITH_PROFILE = 2, 4, 7, 11
# Three Gaussians miss a real star by up to this share of a pixel's value, and of the peak.
_ROUGH_VALUE, _ROUGH_PEAK = 0.12, 0.02
# Those hold up to this rms misfit, and grow with a larger one. No misfit is less than the second.
_USUAL_MISFIT, LEAST_MISFIT = 0.04, 0.01
# A pixel has a quarter of its weight left when it misses by this many times the tolerance.
_OUTLIER = 4.0
# A pixel this many times the frame's noise below the sky counts as bad.
# The fitted sky holds a bright star's wings, whose dark rings lie this share of its peak below it.
_DEAD, _DARK_RING = 10.0, 0.003
# The narrowest Gaussian has at least this variance, in pixels squared. A pixel's own is 1/12.
LEAST_VARIANCE = 0.1
# A core with less variance than this, in pixels squared, is averaged over the pixel.
_SHARP = 0.6
# A fit ends when a step would gain less chi-square than the first, or after so many steps.
_CLOSELY, _QUICKLY = (0.004, 16), (0.03, 6)
# Beyond this many sigma squared a Gaussian is under 1e-5 of its peak.
_FAR = 24.0


@dataclass(frozen=True, eq=False)
class StampFit:
    """Each array has a row for each stamp, and is in the stamp's units."""

    parameters: Array
    """(rows, 7)."""
    normal: Array
    """(rows, k, k): the normal matrix, with the priors."""
    gradient: Array
    """(rows, k): the right-hand side of the normal equations."""
    pixel_variance: Array
    """The variance that each pixel was given in those equations."""
    power: Array
    """The sum of the squares of the star's model over the good pixels."""
    coverage: Array
    """The share of that sum which the good pixels hold."""
    core_variance: Array
    """The pixels' stated variance, averaged with that square for a weight."""
    residual: Array
    """The sum of squared residuals in the star's core, outliers included."""
    expected: Array
    """What noise alone would give for that sum."""
    excess: Array
    """The light in the aperture that the model lacks, outliers left out."""
    excess_variance: Array

    def typical_misfit(self, rows: Indices | slice = np.s_[:]) -> float:
        """Return the rms error of the model beyond the noise, over its own rms.

        It is a median, in which stamps count by how well they can show it.
        """
        squares = ((self.residual - self.expected) / self.power)[rows]
        median = weighted_median(squares, (self.power / self.pixel_variance)[rows])
        return float(np.sqrt(np.maximum(median, LEAST_MISFIT**2)))

    def put(self, rows: Indices, other: StampFit, picked: Indices | slice = np.s_[:]) -> None:
        """Overwrite some rows with those of another fit."""
        for name, column in vars(other).items():
            getattr(self, name)[rows] = column[picked]

    def chi_square(self, misfit: float) -> Array:
        """Return it per degree of freedom, for a model that is known to be only so good."""
        return self.residual / (self.expected + misfit**2 * self.power)

    def variances(self, count: int) -> Array:
        """Return those of the first ``count`` parameters, from the pixels' noise alone."""
        inverse = np.linalg.inv(self.normal[:, :count, :count])
        scale = self.core_variance / self.pixel_variance
        return np.asarray(np.einsum("nii->ni", inverse) * scale[:, None])


def to_matrix(shape: Array) -> Array:
    """Return (xx, xy, yy) for (..., 3) of (t, e1, e2)."""
    return shape @ np.array([[1.0, 0, 1], [1, 0, -1], [0, 1, 0]])


def to_shape(matrix: Array) -> Array:
    """Return (t, e1, e2) for (..., 3) of (xx, xy, yy)."""
    return matrix @ np.array([[0.5, 0.5, 0], [0, 0, 1], [0.5, -0.5, 0]])


def starting_values(shift: Array, shape: Array) -> Array:
    """Return parameters whose flux and sky are still to be found."""
    parameters = np.zeros((len(shift), FREE_SHAPE))
    parameters[:, PLACE], parameters[:, SHAPE] = shift, shape
    return parameters


def fit_stamps(
    stamps: Stamps,
    profile: Profile,
    start: Array,
    free: int,
    *,
    derivatives: int = FREE_SHAPE,
    known: Array | None = None,
    misfit: Array | float = 0.0,
    quickly: bool = False,
) -> StampFit:
    """Fit the first ``free`` parameters, with weak priors about their starting values.

    ``known`` is (rows, 7): inverse variances for those starting values that are measurements.
    ``misfit`` is that of the frame's stars.
    """
    count, parameters = len(stamps), np.array(start)
    variance = profile.variances[0] + start[:, 4] + stamps.smear
    # A place is known beforehand to the star's sigma, and its variance to a factor of two or so.
    weights = np.zeros((count, FREE_SHAPE))
    weights[:, PLACE], weights[:, SHAPE] = 1 / variance[:, None], 1 / variance[:, None] ** 2
    if known is not None:
        weights += known
    equations, sums = np.zeros((count, derivatives, derivatives + 1)), np.zeros((count, 12))
    _fit(
        stamps.values,
        stamps.variance,
        _geometry(stamps, variance),
        np.array([profile.amplitudes, profile.variances]),
        np.stack([start, weights], axis=1),
        free,
        *(_QUICKLY if quickly else _CLOSELY),
        np.maximum(misfit / _USUAL_MISFIT, np.ones(count)),
        _work_space(profile),
        parameters,
        equations,
        sums,
    )
    pixel_variance, power, whole, noise, residual, expected = sums[:, :6].T + 1e-30
    inner, inner_noise, inside, outer, outer_noise, outside = sums[:, 6:].T
    ratio = inside / np.maximum(outside, 1)
    return StampFit(
        parameters,
        equations[..., :-1],
        equations[..., -1],
        pixel_variance,
        power,
        power / whole,
        noise / power,
        residual,
        expected,
        inner - ratio * outer,
        np.maximum(inner_noise + ratio**2 * outer_noise, 1),
    )


def without_neighbours(
    stamps: Stamps, profile: Profile, pairs: Indices, neighbours: Array
) -> Stamps:
    """Take a star out of stamp ``pairs[k]``, for each row of parameters as that stamp sees it."""
    lighter = stamps[np.arange(len(stamps))]
    terms = np.array([profile.amplitudes, profile.variances])
    geometry = _geometry(stamps, profile.variances[0] + neighbours[:, 4].min(initial=np.inf))
    _subtract(lighter.values, geometry, terms, pairs, neighbours, _work_space(profile))
    return lighter


def _work_space(profile: Profile) -> Array:
    return np.empty((FREE_SHAPE + 2 * len(profile.variances) + 4,) * 2)


def _geometry(stamps: Stamps, core: Array | float) -> Array:
    least = LEAST_VARIANCE * stamps.side**2
    is_sharp = (core < _SHARP * stamps.side**2) & (stamps.smear == 0)
    jacobian = stamps.jacobian.reshape(-1, 4)
    return np.column_stack(
        [stamps.origin, jacobian, stamps.radius, stamps.smear, least, is_sharp, stamps.aperture]
    )


@inlined
def _gaussians(terms: Array, star: Array, where: Array, out: Array) -> int:
    """Write each Gaussian's inverse matrix, height and centre, the core last; count them."""
    area, outer = abs(where[2] * where[5] - where[3] * where[4]), terms.shape[1] - 1
    count = outer + (4 if where[9] else 1)
    for k in range(count):
        term, i, j, share = k + 1 if k < outer else 0, 0.0, 0.0, 1.0
        t = terms[1, term] + star[4] + where[7]
        if where[9] and k >= outer:
            i, j, share, t = k % 2 / 2 - 0.25, (k - outer) // 2 / 2 - 0.25, 0.25, t - area / 16
        determinant = t * t - star[5] * star[5] - star[6] * star[6]
        out[k, 0], out[k, 1] = (t - star[5]) / determinant, -star[6] / determinant
        out[k, 2] = (t + star[5]) / determinant
        out[k, 3] = share * terms[0, term] * area / (2 * np.pi * np.sqrt(determinant))
        out[k, 4] = star[2] + where[2] * i + where[3] * j
        out[k, 5] = star[3] + where[4] * i + where[5] * j
    return count


@kernel
def _subtract(
    values: Pixels, geometry: Array, terms: Array, pairs: Indices, stars: Array, work: Array
) -> None:
    size = values.shape[1]
    for n in range(len(pairs)):
        star, where = stars[n], geometry[pairs[n]]
        gaussians = _gaussians(terms, star, where, work)
        for row in range(size):
            for column in range(size):
                i, j = column - size // 2, row - size // 2
                x = where[0] + where[2] * i + where[3] * j
                y = where[1] + where[4] * i + where[5] * j
                for k in range(gaussians):
                    dx, dy = x - work[k, 4], y - work[k, 5]
                    square = work[k, 0] * dx * dx + 2 * work[k, 1] * dx * dy + work[k, 2] * dy * dy
                    if square < _FAR:
                        values[pairs[n], row, column] -= star[0] * work[k, 3] * np.exp(-square / 2)


@kernel
def _fit(
    values: Pixels,
    variance: Pixels,
    geometry: Array,
    terms: Array,
    priors: Array,
    free: int,
    precision: float,
    steps: int,
    roughness: Array,
    work: Array,
    stars: Array,
    equations: Array,
    sums: Array,
) -> None:
    """Refine each row of ``stars``, and leave the normal equations and sums of its last state."""
    size, last = values.shape[1], equations.shape[1]
    outer = terms.shape[1] - 1
    slopes, system = work[outer + 4], work[outer + 5 :]
    for m in range(len(values)):
        star, where, normal, total = stars[m], geometry[m], equations[m], sums[m]
        for step in range(steps + 1):
            # With no flux yet there is nothing to judge outliers by: fit it alone, to all pixels.
            is_first = step == 0 and star[0] == 0
            star[4] = max(star[4], where[8] - terms[1, 0] + np.sqrt(star[5] ** 2 + star[6] ** 2))
            gaussians, height = _gaussians(terms, star, where, work), 0.0
            for k in range(outer + 1):
                height += terms[0, k] / (terms[1, k] + star[4] + where[7])
            height *= abs(where[2] * where[5] - where[3] * where[4]) / (2 * np.pi)
            floor = (_ROUGH_PEAK * star[0] * height) ** 2
            ring = _DARK_RING * abs(star[0]) * height
            spread = terms[1, 0] + star[4] + where[7]
            core = 6 * spread + 25 * where[8]
            for k in range(len(total)):
                total[k] = 0.0
            for k in range(last):
                for n in range(last + 1):
                    normal[k, n] = 0.0
            total[0] = 1 + floor
            for row in range(size):
                for column in range(size):
                    i, j = column - size // 2, row - size // 2
                    x = where[0] + where[2] * i + where[3] * j
                    y = where[1] + where[4] * i + where[5] * j
                    # The disc stays where the fit began, so that no pixel comes and goes.
                    distance = (x - priors[m, 0, 2]) ** 2 + (y - priors[m, 0, 3]) ** 2
                    if distance > where[6] ** 2:
                        continue
                    shape = by_x = by_y = by_t = by_e1 = by_e2 = 0.0
                    for k in range(gaussians):
                        a, b, c = work[k, 0], work[k, 1], work[k, 2]
                        dx, dy = x - work[k, 4], y - work[k, 5]
                        u, v = a * dx + b * dy, b * dx + c * dy
                        square, light, widening = u * dx + v * dy, 0.0, 0.0
                        if square < _FAR:
                            part = work[k, 3] * np.exp(-square / 2)
                            shape, light = shape + part, star[0] * part
                            widening = light * (u * u + v * v - a - c) / 2
                            by_x, by_y, by_t = by_x + light * u, by_y + light * v, by_t + widening
                            by_e1 += light * (u * u - v * v - a + c) / 2
                            by_e2 += light * (u * v - b)
                        if k < outer:
                            slopes[FREE_SHAPE + k], slopes[FREE_SHAPE + outer + k] = light, widening
                    model, noise = star[0] * shape, variance[m, row, column]
                    miss = values[m, row, column] - star[1] - model
                    total[2] += model * model
                    # However rough the model, light is not negative: such a pixel is dead.
                    if not miss + model > -_DEAD - ring:
                        continue
                    # Rings and wings fade with distance, so that far out a smaller hit is seen.
                    rough = floor * (3 * core / max(distance, 3 * core)) ** 2
                    rough = roughness[m] ** 2 * (rough + (_ROUGH_VALUE * model) ** 2)
                    tolerance = _OUTLIER**2 * (noise + rough)
                    weight = 1.0 if is_first else (tolerance / (tolerance + miss * miss)) ** 2
                    slopes[0], slopes[1], slopes[2], slopes[3] = shape, 1.0, by_x, by_y
                    slopes[4], slopes[5], slopes[6] = by_t, by_e1, by_e2
                    # Far from the core, a pixel says nothing of the star's place or shape.
                    is_far = distance > 4 * core and last == FREE_SHAPE
                    for k in range(1 if is_first else FLUX_AND_SKY if is_far else last):
                        weighted = weight * slopes[k]
                        for n in range(k + 1):
                            normal[k, n] += weighted * slopes[n]
                        normal[k, last] += weighted * miss
                    total[1] += model * model
                    total[3] += model * model * noise
                    if distance < core:
                        total[4] += miss * miss
                        total[5] += noise
                    # A cold pixel must go near the star as it does far out, or the sums differ.
                    is_cold = miss + model < -_OUTLIER * np.sqrt(noise) - ring
                    if miss * miss < tolerance and not is_cold:
                        k = 6 if distance < where[10] ** 2 else 9
                        total[k] += miss
                        total[k + 1] += noise
                        total[k + 2] += 1
            for k in range(last):
                normal[k, last] /= total[0]
                for n in range(k + 1):
                    normal[k, n] = normal[n, k] = normal[k, n] / total[0]
                if k < FREE_SHAPE:
                    # The last term keeps the matrix regular where a stamp has no good pixels.
                    normal[k, k] += priors[m, 1, k] + 1e-12 / total[0]
                    normal[k, last] += priors[m, 1, k] * (priors[m, 0, k] - star[k])

            count = 1 if is_first else free
            gain = _solve(normal, count, system, slopes)
            if step == steps or not (is_first or gain > precision):
                break
            # No step moves a star by more than its sigma, or changes its variance by over a half.
            narrow = terms[1, 0] + star[4] + where[7] - np.sqrt(star[5] ** 2 + star[6] ** 2)
            stride = 1.0
            for k in range(2, count):
                stride = max(stride, abs(slopes[k]) / (np.sqrt(narrow) if k < 4 else narrow / 2))
            for k in range(count):
                star[k] += slopes[k] / stride


@inlined
def _solve(normal: Array, count: int, system: Array, step: Array) -> float:
    """Solve the first ``count`` normal equations by elimination; return the chi-square gained."""
    gain = 0.0
    for k in range(count):
        for n in range(count):
            system[k, n] = normal[k, n]
        step[k] = normal[k, len(normal)]
    for k in range(count):
        gain += step[k] ** 2 / system[k, k]
        for row in range(k + 1, count):
            factor = system[row, k] / system[k, k]
            step[row] -= factor * step[k]
            for n in range(k, count):
                system[row, n] -= factor * system[k, n]
    for k in range(count - 1, -1, -1):
        for n in range(k + 1, count):
            step[k] -= system[k, n] * step[n]
        step[k] /= system[k, k]
    return gain
