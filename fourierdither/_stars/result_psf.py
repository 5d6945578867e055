"""The PSF of a combined image, from that image's own stars.

    psf = model + g * mean over stars of (star - model) / flux

The model is the set's profile under the blur that suits these stars. Their residuals hold the rings
and spikes. In an undersampled image only they are shifted to the middle of a pixel, to ring less.
g is the Wiener factor of each ring of pixels: 1 where the residual is far above its noise, and 0
where the stars are too few or too faint to show one. DAOPHOT (Stetson 1987, PASP 99, 191) also adds
a table of residuals to an analytic core.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.spatial import KDTree

from .._core.geometry import Box
from .._core.profile import Profile
from .catalogue import is_crowded
from .finder import best_in_cells
from .measuring import Stars
from .stamp_fit import (
    FLUX,
    FREE_SHAPE,
    PLACE,
    SHAPE,
    StampFit,
    fit_stamps,
    starting_values,
    to_matrix,
    to_shape,
)
from .stamps import Stamps
from .statistics import MAD_TO_SIGMA, Array, Indices, robust_weights, row_medians, weighted_median

# The PSF reaches this many FWHM from its middle, and at least this many input pixels.
_REACH_FWHM, _LEAST_REACH = 4.0, 8.0
# The sky is read this much further out, and a star's core is fitted within this share of the reach.
_SKY_REACH, _CORE_REACH = 1.25, 0.4
# The brightest few stars are taken from each cell of a grid; fewer if they hold so many pixels.
_CELLS, _PER_CELL, _MOST_STARS, _MOST_PIXELS = 3, 8, 36, 2**20
# Stars differ from their mean by about this share of a pixel's value, and a neighbour from the
# model that takes it out by this share.
_STAR_SCATTER, _NEIGHBOUR_ERROR = 0.03, 0.5
# It takes this many stars to outvote a hit or a companion beside one of them.
_MAJORITY = 3


class PsfSampler:
    """Keeps the pixels around a few stars of an image that is made in parts, and gives their PSF.

    ``locate`` takes (M, 2) places on the plane to the image's (x, y). ``blur`` is roughly the
    image's own (xx, xy, yy), and only sets the PSF's size.
    """

    def __init__(
        self,
        stars: Stars,
        locate: Callable[[Array], Array],
        shape: tuple[int, int],
        blur: ArrayLike = (0.0, 0.0, 0.0),
    ) -> None:
        self._stars, self._blur, self._image = stars, np.asarray(blur, float), Box.of(shape)
        self._rows, self._corners = np.empty(0, np.intp), np.empty((0, 2), np.intp)
        self._values = np.empty((0, 1, 1))
        catalogue, rows = stars.catalogue, np.flatnonzero(stars.catalogue.is_star)
        if stars.profile is None or not len(rows):
            return
        pixels = locate(catalogue.places[rows])
        inside = ((pixels > -0.5) & (pixels < np.array(shape[::-1]) - 0.5)).all(axis=1)
        if not inside.any():
            return
        rows, pixels = rows[inside], pixels[inside]
        middle = np.argmin(np.hypot(*(pixels - np.array(shape[::-1]) / 2).T))
        steps = locate(catalogue.places[rows[middle]] + np.eye(2)) - pixels[middle]
        self._jacobian = np.linalg.inv(steps.T)
        self._reach = max(_REACH_FWHM * stars.profile.fwhm(blur), _LEAST_REACH)
        self._side = float(np.sqrt(abs(np.linalg.det(self._jacobian))))
        self._half = max(round(self._reach / self._side), 2)
        size = 2 * int(np.ceil(_SKY_REACH * self._half)) + 1

        order = np.argsort(self._crowding(rows, pixels, shape), kind="stable")
        order = order[best_in_cells(pixels[order], shape, _CELLS, _PER_CELL)]
        order = order[: np.clip(_MOST_PIXELS // size**2, _MAJORITY, _MOST_STARS)]
        self._rows, self._pixels = rows[order], pixels[order]
        self._corners = np.rint(self._pixels).astype(np.intp) - size // 2
        self._values = np.full((len(order), size, size), np.nan)

    @property
    def boxes(self) -> list[Box]:
        """The parts of the image that it needs to see."""
        size = self._values.shape[1]
        if self._values.size > np.prod(self._image.shape):
            return [self._image]
        return [
            Box(y, y + size, x, x + size).overlap(self._image) for x, y in self._corners.tolist()
        ]

    def see(self, box: Box, image: NDArray[np.floating], mask: NDArray[np.bool_]) -> None:
        """Take what is needed from a finished part of the image, or from all of it."""
        size = self._values.shape[1]
        for values, (x, y) in zip(self._values, self._corners.tolist(), strict=True):
            own = Box(y, y + size, x, x + size)
            if not (common := own.overlap(box)).empty:
                part = common.within(box)
                values[common.within(own)] = np.where(mask[part], np.nan, image[part])

    def psf(self) -> Array | None:
        """Return it in the image's pixels, centred and with a sum of 1; None without a star."""
        profile, middle = self._stars.profile, self._values.shape[1] // 2
        whole = np.flatnonzero(np.isfinite(self._values[:, middle, middle]))
        if profile is None or not len(whole):
            return None
        stamps = self._stamps(whole)
        start = starting_values(np.zeros((len(whole), 2)), to_shape(self._blur))
        fit = fit_stamps(stamps, profile, start, FREE_SHAPE)
        flux = fit.parameters[:, FLUX]
        # A star that was rejected from the frames has left nothing.
        good = np.flatnonzero((flux > 0) & (fit.power > 4**2) & (fit.coverage > 0.5))
        if not len(good):
            return None
        weights = fit.power[good] / (1 + _STAR_SCATTER**2 * fit.power[good])
        blur = to_matrix(weighted_median(fit.parameters[good, SHAPE], weights))
        residuals, variances = self._residuals(profile, stamps, fit, good, blur, whole[good])
        model = self._model(profile, np.zeros((1, 2)), blur, self._half)[0]
        psf = model + _significant(residuals, variances, model)
        return np.asarray(psf / psf.sum()) if psf.sum() > 0.5 else model / model.sum()

    def _crowding(self, rows: Indices, pixels: Array, shape: tuple[int, int]) -> Indices:
        """Count what speaks against each star: a neighbour of like brightness, and an edge."""
        catalogue = self._stars.catalogue
        flux = catalogue.flux * catalogue.is_confirmed
        crowded = is_crowded(catalogue.places, flux, self._reach)[rows]
        is_cut = np.minimum(pixels, shape[::-1] - pixels).min(axis=1) < self._half
        return np.asarray(crowded + 2 * is_cut)

    def _stamps(self, kept: Indices) -> Stamps:
        """Return the stamps less the sky on their rims, in units of the scatter there."""
        values, count = self._values[kept], len(kept)
        size = values.shape[1]
        beyond = np.abs(np.arange(size) - size // 2) > self._half
        rim = values[:, beyond | beyond[:, None]]
        # An image hardly larger than the star has no rim, and its faintest pixels are the sky.
        bare = np.isnan(rim).all(axis=1)
        rim[bare] = np.nanmin(values[bare], axis=(1, 2))[:, None]
        sky = row_medians(rim)
        values = values - sky[:, None, None]
        noise = MAD_TO_SIGMA * row_medians(np.abs(rim - sky[:, None]))
        noise = np.maximum(noise, 1e-5 * np.nanmax(np.abs(values), axis=(1, 2)))
        noise[noise == 0] = 1
        radius, ones = max(_CORE_REACH * self._reach, 2.5 * self._side), np.ones(count)
        return Stamps(
            (values / noise[:, None, None]).astype(np.float32),
            np.ones(values.shape, np.float32),
            noise,
            (self._corners[kept] + size // 2 - self._pixels[kept]) @ self._jacobian.T,
            np.tile(self._jacobian, (count, 1, 1)),
            radius * ones,
            radius * ones,
            self._side * ones,
            0 * ones,
        )

    def _offsets(self, places: Array, half: int) -> tuple[Array, Array]:
        """Return stamps of (dx, dy) from some places, counted from the middle pixel's centre."""
        steps = np.arange(-half, half + 1.0)
        x, y = (a * steps + b * steps[:, None] for a, b in self._jacobian)
        return x - places[:, :1, None], y - places[:, 1:, None]

    def _model(self, profile: Profile, places: Array, blur: Array, half: int) -> Array:
        """Return stamps of stars of unit flux."""
        return profile.at(*self._offsets(places, half), blur) * self._side**2

    def _falloff(self, places: Array) -> Array:
        """Return stamps of 1 / r^3, as the wings of a diffraction pattern fall beyond its core."""
        dx, dy = self._offsets(places, self._values.shape[1] // 2)
        return np.asarray(np.maximum(np.hypot(dx, dy), _CORE_REACH * self._reach) ** -3.0)

    def _surroundings(
        self, profile: Profile, rows: Indices, places: Array, blur: Array
    ) -> tuple[Array, Array, Array]:
        """Return the model and the falloff of each star's neighbours, over that star's flux.

        Also return the falloff of the nearest one, whatever its flux.
        """
        catalogue, size = self._stars.catalogue, self._values.shape[1]
        model, falloff, nearest = np.zeros((3, len(rows), size, size))
        near = KDTree(catalogue.places).query_ball_point(catalogue.places[rows], 2.5 * self._reach)
        for k, (row, found) in enumerate(zip(rows, near, strict=True)):
            found = [n for n in sorted(found) if n != row and catalogue.is_confirmed[n]]
            if found and catalogue.flux[row] > 0:
                apart = catalogue.places[found] - catalogue.places[row] + places[k]
                shares = np.maximum(catalogue.flux[found], 0) / catalogue.flux[row]
                model[k] = np.tensordot(shares, self._model(profile, apart, blur, size // 2), 1)
                each = self._falloff(apart)
                falloff[k], nearest[k] = np.tensordot(shares, each, 1), each.max(axis=0)
        return model, falloff, nearest

    def _residuals(
        self,
        profile: Profile,
        stamps: Stamps,
        fit: StampFit,
        good: Indices,
        blur: Array,
        kept: Indices,
    ) -> tuple[Array, Array]:
        """Return each star over its flux, less the model and centred, and the variances of that."""
        rows = self._rows[kept]
        values, size = stamps.values[good].astype(float), stamps.values.shape[1]
        places = fit.parameters[good, PLACE] - stamps.origin[good]
        model = self._model(profile, places, blur, size // 2)
        bad = np.isnan(values)
        values[bad] = 0
        flux = np.sum(values * model, axis=(1, 2)) / np.sum(~bad * model**2, axis=(1, 2))
        flux = np.clip(flux, *np.outer([0.7, 1.4], fit.parameters[good, FLUX]))[:, None, None]

        others, falloff, nearest = self._surroundings(profile, rows, places, blur)
        own = self._falloff(places)
        is_sky = ~bad & (np.maximum(own, nearest) < (2 / self._reach) ** 3)
        sky, wing = _fit_sky(values / flux, own + falloff, is_sky, flux)
        values -= sky * flux
        others = np.maximum(others, wing * falloff)
        residuals = np.where(bad, 0, values / flux - model - others)
        variances = flux**-2 + (_NEIGHBOUR_ERROR * others) ** 2 + (_STAR_SCATTER * model) ** 2
        variances[bad] = 1

        # A well-sampled star shifts exactly, which the model's Gaussians do not.
        is_well_sampled = profile.fwhm(blur) > 2 * self._side
        residuals += is_well_sampled * model
        dx, dy = (places @ np.linalg.inv(self._jacobian).T).T[..., None, None]
        turns = fft.rfftfreq(size) * dx + fft.fftfreq(size)[:, None] * dy
        residuals = fft.irfft2(fft.rfft2(residuals) * np.exp(2j * np.pi * turns), (size, size))
        residuals -= is_well_sampled * self._model(profile, np.zeros((1, 2)), blur, size // 2)
        inner = np.s_[size // 2 - self._half : size // 2 + self._half + 1]
        return residuals[:, inner, inner], variances[:, inner, inner]


def _fit_sky(
    values: Array, falloff: Array, is_sky: NDArray[np.bool_], flux: Array
) -> tuple[Array, float]:
    """Fit ``values = sky + wing * falloff``, with a sky for each stamp and one wing for all.

    A stamp's rim still holds the wings of its stars, which would else be lost as sky.
    """
    sky, wing, stamp = np.zeros_like(flux), 0.0, (1, 2)
    for _ in range(3):
        variances = flux**-2 + (_NEIGHBOUR_ERROR * wing * falloff) ** 2
        weights = is_sky * robust_weights((values - sky - wing * falloff) ** 2, variances)
        totals = weights.sum(stamp, keepdims=True) + 1e-30
        level, mean = (
            np.sum(weights * a, stamp, keepdims=True) / totals for a in (values, falloff)
        )
        lever = weights * (falloff - mean)
        wing = max(float(np.sum(lever * values) / (np.sum(lever * falloff) + 1e-30)), 0)
        sky = level - wing * mean
    return sky, wing


def _significant(residuals: Array, variances: Array, model: Array) -> Array:
    """Return the stars' robust mean residual, as far as it stands above its noise."""
    # No one star may outvote the rest by being bright.
    votes = 1 / np.maximum(
        variances, np.sort(variances, axis=0)[min(_MAJORITY, len(variances)) - 1]
    )
    mean = weighted_median(residuals, votes)
    for _ in range(2):
        weights = robust_weights((residuals - mean) ** 2, variances + (_STAR_SCATTER * mean) ** 2)
        mean = np.sum(weights * residuals, axis=0) / weights.sum(axis=0)
    noise = 1 / np.sum(1 / variances, axis=0)
    if len(residuals) < _MAJORITY:
        # Rings and spikes have their like on the star's other side, and a hit has not.
        limit = 2 * np.abs(mean[::-1, ::-1]) + 3 * np.sqrt(noise) + model + 0.002 * model.max()
        mean = np.where(np.abs(mean) > limit, mean[::-1, ::-1], mean)
    # The scatter between stars is no reason to prefer the model.
    noise = 1 / np.sum(1 / np.maximum(variances - (_STAR_SCATTER * model) ** 2, variances / 100), 0)
    ring = np.rint(np.hypot(*np.indices(model.shape) - len(model) // 2) / 2).astype(int)
    power = np.bincount(ring.ravel(), (mean**2 / noise).ravel()) / np.bincount(ring.ravel())
    # A spike may stand out where the rest of its ring does not.
    power = np.maximum(power[ring], mean**2 / noise / 3**2)
    return np.asarray(mean * (1 - 1 / np.maximum(power, 1)))
