"""The peaks of light that flagged pixels lie on, and a star fitted to each frame there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.profile import Profile
from .._scene.rough import rough_values
from .._stars.stamp_fit import (
    FIXED_SHAPE,
    FLUX_AND_SKY,
    FREE_SHAPE,
    PLACE,
    SHAPE,
    fit_stamps,
    starting_values,
    to_matrix,
    to_shape,
)
from .._stars.stamps import Stamps
from .._stars.statistics import Array, Indices
from .forecast import Forecast
from .forecast_loops import QUIET, RINGS
from .neighbours import AROUND, beside

Flags = NDArray[np.bool_]


class Fits(NamedTuple):
    """Arrays of (sites, cutouts, ...)."""

    samples: Indices
    """The pixels of the stamp; -1 where they are not to be used."""
    value: Array
    noise: Array
    """The variance of each value."""
    star: Array
    """(flux, sky, x, y), in the units of the cutouts; NaN where too few pixels are good."""
    variance: Array
    """Of those four."""
    blur: Array


def find_sites(forecast: Forecast, flagged: Flags, steps: int) -> Array:
    """Return the (x, y) of the peaks that flagged samples lie on, unless they are plainly hits."""
    cutouts, (height, width) = forecast.cutouts, forecast.area.shape
    samples = np.flatnonzero(flagged)
    light = np.nan_to_num(forecast.scene, nan=-np.inf).ravel()
    is_sharp = forecast.sharp[samples]
    raised = samples[~is_sharp | forecast.at(forecast.quiet, samples)]
    np.maximum.at(light, forecast.place[raised], cutouts.value[raised])
    sharp, samples = samples[is_sharp], samples[~is_sharp]
    at, around = forecast.place[samples].astype(np.intp), np.append(0, AROUND @ [1, width])
    for _ in range(steps + 1):
        step = around[light.take(at[:, None] + around, mode="clip").argmax(axis=1)]
        at = np.clip(at + step, 0, height * width - 1)
    order = np.flatnonzero(step == 0)[
        np.argsort(-forecast.excess[samples[step == 0]], kind="stable")
    ]
    samples, owners = samples[order], cutouts.owners(samples[order])
    peaks, first, index, counts = np.unique(at[order], True, True, True)
    # On blank sky a star must show in a second frame, or else in enough pixels to be told by them,
    # and must stand above the light around it, as the noise in a halo does not.
    repeated = np.bincount(index, owners != owners[first][index], len(peaks)) > 0
    near, far = (forecast.excess[beside(cutouts, samples[first], n * AROUND)] for n in (1, steps))
    is_peak = (near.sum(axis=0) + forecast.excess[samples[first]]) / 9 - far.mean(axis=0) > 1
    is_lit = forecast.contrast.take(peaks) > QUIET / 2 * forecast.sigma.take(peaks)
    possible = is_lit | (is_peak & (repeated | (counts > 2)))
    on_hit = forecast.place[sharp][cutouts.value[sharp] == forecast.at(light, sharp)]
    peaks = peaks[possible & ~np.isin(peaks, on_hit)]
    return np.column_stack(np.divmod(peaks, width)[::-1]).astype(float)


def _nearest(forecast: Forecast, places: Array, k: Indices) -> Indices:
    """Return the (column, row) of the pixel at each place, in the cutout that goes with it."""
    cutouts = forecast.cutouts
    matrix, (y0, y1, x0, x1) = cutouts.inverse[k], cutouts.boxes[k].T
    pixels = np.einsum("nij,nj->ni", matrix[..., :2], places) + matrix[..., 2]
    pixels = np.clip(np.rint(pixels), 0, np.column_stack([x1 - x0, y1 - y0]) - 1).astype(np.intp)
    # From a pixel so near, distortion no longer matters.
    samples = cutouts.start[k] + pixels[:, 1] * (x1 - x0) + pixels[:, 0]
    rest = places - np.column_stack([cutouts.x[samples], cutouts.y[samples]])
    return pixels + np.rint(np.einsum("nij,nj->ni", matrix[..., :2], rest)).astype(np.intp)


def disc(forecast: Forecast, places: Array, k: Indices, radius: float) -> Indices:
    """Return a square of samples around each place; -1 beyond the radius, or if bad or sharp."""
    cutouts = forecast.cutouts
    half = int(radius * np.linalg.norm(cutouts.inverse[:, :, :2], axis=2).max() + 0.5)
    column, row = _nearest(forecast, places, k).T[..., None] + np.arange(-half, half + 1)
    y0, y1, x0, x1 = cutouts.boxes[k].T[..., None]
    inside = ((row >= 0) & (row < y1 - y0))[..., None] & ((column >= 0) & (column < x1 - x0))[
        :, None
    ]
    samples = inside * ((cutouts.start[k, None] + row * (x1 - x0))[..., None] + column[:, None])
    x, y = places.T[..., None, None]
    inside &= (cutouts.x[samples] - x) ** 2 + (cutouts.y[samples] - y) ** 2 <= radius**2
    return np.where(inside & ~cutouts.bad[samples] & ~forecast.sharp[samples], samples, -1)


def fit_sites(
    forecast: Forecast, profile: Profile, sites: Array, radius: float, *, loose: bool
) -> Fits:
    """Fit a star in each cutout, starting from its highest pixel near each site.

    A ``loose`` fit has a free shape, and is to the light that a frame has beyond the lowest one.
    """
    cutouts, shape = forecast.cutouts, (len(sites), len(forecast.cutouts.frame))
    site, k = np.indices(shape).reshape(2, -1)

    def read(samples: Indices) -> Array:
        values, used = np.full(samples.shape, np.nan), samples >= 0
        values[used] = cutouts.value[samples[used]]
        if loose:
            values[used] -= rough_values(cutouts, samples[used])[1]
        return values

    near = disc(forecast, sites[site], k, max(radius / 2, 1.5 * forecast.side)).reshape(len(k), -1)
    top = near[np.arange(len(k)), np.nan_to_num(read(near), nan=-np.inf).argmax(axis=1)]
    centres = np.column_stack([cutouts.x[top], cutouts.y[top]]).astype(float)
    samples = np.where(top[:, None, None] < 0, -1, disc(forecast, centres, k, radius))
    values, noise = read(samples), cutouts.variance[samples]
    if loose:
        # The lowest frame's nearest sample is a fraction of a pixel away.
        noise = 1.5 * noise + (RINGS * forecast.at(forecast.near, samples)) ** 2

    sigma, jacobian = np.sqrt(forecast.typical[k]), np.linalg.inv(cutouts.inverse[..., :2])[k]
    base = np.nan_to_num(np.fmin.reduce(values, axis=(1, 2)))
    area, zeros = np.abs(np.linalg.det(jacobian)), np.zeros(len(k))
    stamps = Stamps(
        values=((values - base[:, None, None]) / sigma[:, None, None]).astype(np.float32),
        variance=(noise / sigma[:, None, None] ** 2).astype(np.float32),
        unit=sigma,
        origin=np.zeros((len(k), 2)),
        jacobian=jacobian.astype(float),
        radius=zeros + radius,
        aperture=zeros,
        side=np.sqrt(area),
        smear=zeros,
    )
    start = starting_values(stamps.origin, to_shape(cutouts.blur[k]))
    free = FREE_SHAPE if loose else FIXED_SHAPE
    fit = fit_stamps(stamps, profile, start, free, derivatives=free)
    found, variance, coverage = fit.parameters, fit.variances(FIXED_SHAPE), fit.coverage
    # A fit that has slid away is of something else, so it is made again at the site itself.
    start[:, PLACE] = sites[site] - centres
    slid = np.flatnonzero(np.hypot(*(found - start)[:, PLACE].T) > radius / 2)
    if len(slid := slid[top[slid] >= 0]):
        forced = fit_stamps(stamps[slid], profile, start[slid], FLUX_AND_SKY)
        found[slid], coverage[slid] = forced.parameters, forced.coverage
        variance[slid, :FLUX_AND_SKY], variance[slid, PLACE] = (
            forced.variances(FLUX_AND_SKY),
            radius**2,
        )
    units = np.column_stack([sigma * area, sigma, zeros + 1, zeros + 1])
    star = found[:, :FIXED_SHAPE] * units + np.column_stack([zeros, base, centres])
    # A saturated star has too little of its core left.
    is_covered = np.count_nonzero(samples >= 0, axis=(1, 2)) > np.pi * radius**2 / area / 2
    star[~(is_covered & (coverage > 0.2) & np.isfinite(found).all(axis=1))] = np.nan
    variance, blur = variance * units**2, to_matrix(found[:, SHAPE])
    arrays = samples, np.nan_to_num(values), noise, star, variance, blur
    return Fits._make(array.reshape(*shape, -1) for array in arrays)
