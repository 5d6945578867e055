"""Whether a flagged excess is more like a hit, or more like this frame's PSF.

A star that varies or moves differs from its prediction, and so may a steady one that is barely
sampled. So a star is fitted in every frame at each peak of the light near flagged pixels, and two
accounts of a frame's pixels there are compared by chi-square:

    hit:   the star that the other frames show, if any; each flagged pixel is free, at a cost
    star:  this frame's own star, on the other frames' sky

The costs are -2 ln of the prior odds. The star also wins, however poor the PSF model, if the
flagged pixels add nothing to the light around them. Where it loses, it has a second chance with a
free shape and without the light that all frames share: an asteroid is trailed, and a supernova lies
on a galaxy.

Where the star wins, all the flags that it explains are taken back. `sources` then decides whether
it is kept whole or removed whole.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.profile import Profile
from .._scene.covariance import least_eigenvalue
from .._stars.stamp_fit import FLUX, PLACE, SKY
from .._stars.statistics import Array, Indices
from .forecast import MARGIN, Forecast
from .forecast_loops import QUIET, RINGS
from .sites import Fits, Flags, disc, find_sites, fit_sites

# A track's next pixel is hit at odds of about one in ten.
_HIT_COST = 5.0
# On blank sky, hits outnumber new stars by thousands to one; and a star has three free numbers.
_NEW_STAR_COST = 30.0
# Beyond this `_novelty`, no other frame shows a third of the star.
_NEW = 0.6
# A frame shows a source if its flux there is this many times its error.
SHOWN = 4.0
# A star with this chi-square per pixel is too poorly fitted to be called new or changed.
_POOR_FIT = 9.0
# A star's light is followed out to where it is this many sigmas high.
_FAINTEST = 0.2


class Sightings(NamedTuple):
    """An entry for each frame that was looked at, wherever a star has changed."""

    site: Array
    """(x, y) on the plane, the same in all entries of one source."""
    frame: Indices
    place: Array
    """Where that frame shows the source."""
    place_variance: Array
    flux: Array
    """Summed over the plane, in the set's unit."""
    flux_variance: Array
    blur: Array

    def where(self, chosen: Flags | Indices) -> Sightings:
        return Sightings._make(column[chosen] for column in self)

    @classmethod
    def joined(cls, parts: Iterable[Sightings]) -> Sightings:
        places, values = np.empty((0, 2)), np.empty(0)
        none = cls(places, np.empty(0, np.intp), places, values, values, values, np.empty((0, 3)))
        return cls._make(map(np.concatenate, zip(none, *parts, strict=True)))


class _Comparison(NamedTuple):
    """An entry for each stamp."""

    gain: Array
    """The chi-square of the hit, less that of the star."""
    chi_square: Array
    """The star's, for each pixel."""
    change: Array
    """The flux of a star as high as the largest difference between the two."""
    is_flagged: Flags
    """Whether the star's core is."""
    is_steady: Flags
    """Whether the stamp holds the light that the others' do, and so not that of a hit as well."""


def find_stars(forecast: Forecast, flagged: Flags) -> tuple[Flags, Sightings]:
    """Return the samples that belong to stars which were taken for outliers, and those stars."""
    cutouts, profile = forecast.cutouts, forecast.tolerance.scene.profile
    explained, doubtful = np.zeros(len(flagged), bool), flagged & ~forecast.sharp
    if profile is None or len(cutouts.frame) < 2 or not doubtful.any():
        return explained, Sightings.joined([])
    fwhm = profile.fwhm(cutouts.blur[np.argmax(cutouts.blur @ [1, 0, 1])])
    radius = min(1.2 * fwhm + forecast.side, MARGIN - 1.0)
    misfit = max(forecast.tolerance.misfit, float(np.median(forecast.mismatch)))
    sites, seen = find_sites(forecast, flagged, max(int(radius), 2)), []
    for loose, within in ((False, radius), (True, radius + 2 * forecast.side)):
        if not len(sites):
            break
        fits = fit_sites(forecast, profile, sites, within, loose=loose)
        counts = np.sum(doubtful[fits.samples] & (fits.samples >= 0), axis=2)
        is_fitted = np.isfinite(fits.star[..., FLUX])
        site, k = np.nonzero(is_fitted & (counts > 0))
        # The model is off by three times its typical misfit in places, and a trail is no Gaussian.
        error = np.clip(3 * misfit, 0.2 if loose else 0.08, 0.3)
        novelty = np.maximum(_novelty(fits, site, k, fwhm) - error, 0) / (1 - error)
        found = _compare(forecast, profile, fits, doubtful, site, k, error)
        x, y = sites.astype(int).T
        contrast = forecast.contrast[y, x][site] / profile.at(0, 0, cutouts.blur[k])
        # Where most frames show a supernova, it is those without it that differ from the rest.
        shares = fits.star[..., FLUX] / np.fmax.reduce(
            fits.star[..., FLUX], axis=1, keepdims=True, initial=1e-6
        )
        lacking = np.sum(shares < 0.5, axis=1) * (np.bincount(site, novelty == 0, len(sites)) > 1)
        lacking *= 2 * lacking <= np.isfinite(shares).sum(axis=1)
        wins, is_event = _decide(found, novelty, contrast, lacking[site] > 0)
        if loose:
            wins &= _is_trailed(profile, fits.blur[site, k], cutouts.blur[k], within)
            wins &= is_event & (found.gain > _NEW_STAR_COST) & (found.change > contrast / 2)
        # A hit spoils a frame's fit. Beside a new star it may be that star a little later.
        is_new = np.bincount(site, wins & (novelty > _NEW), len(sites)) > 0
        is_fitted[site, k] = wins | (is_new[site] & (shares[site, k] < 1 / 8))
        counts[site[wins], k[wins]] = 0
        explained[_light(forecast, profile, fits, site[wins], k[wins], found.change[wins])] = True
        is_event |= 5 * lacking[site] > len(cutouts.frame)
        has_changed = np.bincount(site, wins & is_event, len(sites)) > 0
        rows = np.nonzero(is_fitted & has_changed[:, None])
        seen.append(_sightings(forecast, sites, fits, *rows))
        # Of two frames, a trail in one would be kept, and it is too like a large hit for that.
        is_safe = (forecast.depth[y, x] > 2) | ~forecast.quiet[y, x]
        sites = sites[is_safe & (counts.max(axis=1) > 3)]
    return explained, Sightings.joined(seen)


def _decide(
    found: _Comparison, novelty: Array, contrast: Array, is_uneven: Flags
) -> tuple[Flags, Flags]:
    """Tell where the star wins, and where it differs plainly from that of the other frames.

    ``contrast`` is the scene's, as the flux of a star of that height.
    """
    is_good = found.chi_square < _POOR_FIT
    # A smaller change could be a hit on the rings of a bright star.
    is_event = is_good & (found.change > RINGS * contrast) & ~found.is_steady
    is_event &= found.gain > _NEW_STAR_COST / 2
    # In a blend the star's free numbers gain something by chance.
    cost = _NEW_STAR_COST * np.where(is_good | is_uneven, novelty, 0.5)
    wins = (found.gain > cost) & (is_event | (novelty < RINGS))
    # What no other frame shows must have stood out from its prediction.
    wins &= found.is_flagged | (novelty < _NEW)
    return wins | found.is_steady, is_event


def reach(profile: Profile, blur: Array, flux: Array) -> Array:
    """Return how far the light of some stars shows, given their blurs and fluxes in sigmas."""
    widest = np.maximum(blur[:, :1], blur[:, 2:]) + np.abs(blur[:, 1:2]) + profile.variances
    peaks = flux[:, None] * profile.amplitudes / (2 * np.pi * widest)
    return np.asarray(np.sqrt(2 * widest * np.log(np.maximum(peaks / _FAINTEST, 1))).max(axis=1))


def _compare(
    forecast: Forecast,
    profile: Profile,
    fits: Fits,
    flagged: Flags,
    site: Indices,
    k: Indices,
    share: float,
) -> _Comparison:
    """Compare the two accounts of some stamps, if the PSF may be wrong by a share of its light."""
    cutouts, rows, samples = forecast.cutouts, np.arange(len(k)), fits.samples[site, k]
    own, others = fits.star[site, k], fits.star[site]
    others[rows, k] = np.nan
    count = np.isfinite(others[..., FLUX]).sum(axis=1)
    # The lower median, since another frame may be hit there too.
    middle = np.maximum(count - 1, 0) // 2
    usual = np.nan_to_num(np.sort(others, axis=1)[rows, middle])
    sky = np.where(count > 0, usual[:, SKY], own[:, SKY])[:, None]
    lights = [
        star[:, :1]
        * profile.at(
            cutouts.x[samples] - star[:, 2:3], cutouts.y[samples] - star[:, 3:], blur[:, None]
        )
        for star, blur in ((usual, cutouts.blur[k]), (own, fits.blur[site, k]))
    ]
    used = samples >= 0
    light = np.abs(lights).max(axis=0) * used
    error = share * (light + RINGS * light.max(axis=1, keepdims=True, initial=0))
    variance = fits.noise[site, k] + error**2
    as_hit, as_star = (used * (fits.value[site, k] - sky - x) ** 2 / variance for x in lights)
    is_free = flagged[samples] & used
    # Neighbours and galaxies spoil both accounts alike, and count as noise.
    chi_square = as_star.sum(axis=1) / used.sum(axis=1)
    clutter = np.minimum(
        chi_square,
        np.sum(as_hit * ~is_free, axis=1) / np.maximum(np.sum(used & ~is_free, axis=1), 1),
    )
    clutter = np.maximum(clutter, 1)[:, None]
    change = np.abs(used * (lights[1] - lights[0])).max(axis=1) / profile.at(0, 0, cutouts.blur[k])
    # The pixels of a faint trail are little worse as noise, and must not pay for a new star.
    least = _HIT_COST * (change < np.abs(own[:, FLUX]) / 4)[:, None]
    as_hit /= clutter
    as_hit[is_free] = np.clip(as_hit, least, _HIT_COST)[is_free]
    gain = np.sum(as_hit - as_star / clutter, axis=1)
    power = used * lights[1] ** 2
    is_flagged = np.sum(power * is_free, axis=1) > power.sum(axis=1) / 3
    # A wrong PSF moves light within the stamp, by up to a few per cent across its rim.
    sums = np.sum((fits.samples[site] >= 0) * (fits.value[site] - sky[:, None]), axis=2)
    total = np.sort(np.where(np.isfinite(others[..., FLUX]), sums, np.nan))[rows, middle]
    added, extra = (
        np.sum(is_free * (fits.value[site, k] - sky - lights[0]), axis=1),
        sums[rows, k] - total,
    )
    noise = 2 * clutter[:, 0] * np.sum(used * fits.noise[site, k], axis=1) + (0.02 * total) ** 2
    is_steady = (extra - added) ** 2 - 4 * extra**2 > _POOR_FIT * noise
    is_whole = used.sum(axis=1) == np.sum(fits.samples[site] >= 0, axis=2).max(axis=1)
    is_steady &= is_whole & (np.abs(added) < total / 4)
    return _Comparison(gain, chi_square, change, is_flagged, is_steady)


def _novelty(fits: Fits, site: Indices, k: Indices, fwhm: float) -> Array:
    """Return how much some stars differ from the most like one in another frame, from 0 to 1."""
    own, others = fits.star[site, k], fits.star[site]
    shown = others[..., FLUX] > SHOWN * np.sqrt(fits.variance[site, :, FLUX])
    shown[np.arange(len(k)), k] = False
    noise = fits.variance[site] + fits.variance[site, k, None]
    squares = np.maximum((others - own[:, None]) ** 2 - 4 * noise, 0)
    unlike = squares[..., FLUX] / np.where(
        shown, own[:, None, FLUX] ** 2 + others[..., FLUX] ** 2, 1
    )
    unlike = np.where(shown, unlike + squares[..., PLACE].sum(axis=2) / fwhm**2, 1).min(axis=1)
    return np.asarray(np.sqrt(np.minimum(unlike, 1)))


def _is_trailed(profile: Profile, fitted: Array, blur: Array, radius: float) -> Flags:
    """Tell which fitted blurs are a frame's own but for a trail, which ends within a radius."""
    across = least_eigenvalue(fitted - blur)
    along = (fitted - blur) @ [1, 0, 1] - across
    core = profile.variances[0] + least_eigenvalue(blur)
    return np.asarray((np.abs(across) < core / 3) & (along < (radius / 2) ** 2))


def _light(
    forecast: Forecast, profile: Profile, fits: Fits, site: Indices, k: Indices, change: Array
) -> Indices:
    """Return the samples of some stars' stamps, and those beyond that a change of flux explains."""
    cutouts, stamps = forecast.cutouts, fits.samples[site, k]
    places, blur = fits.star[site, k][:, PLACE], fits.blur[site, k]
    found, sigmas = [stamps[stamps >= 0]], change / np.sqrt(forecast.typical[k])
    radii = reach(profile, blur, sigmas)
    for n in np.flatnonzero(np.pi * radii**2 > np.sum(stamps >= 0, axis=1)):
        near = disc(forecast, places[n : n + 1], k[n : n + 1], float(radii[n]))
        near, (x, y) = near[near >= 0], places[n]
        # Real wings are wider than the model's, and the rough scene misses a share of the light.
        wing = sigmas[n] * profile.at((cutouts.x[near] - x) / 2, (cutouts.y[near] - y) / 2, blur[n])
        found.append(near[np.abs(forecast.excess[near]) < wing + QUIET])
    return np.concatenate(found)


def _sightings(
    forecast: Forecast, sites: Array, fits: Fits, site: Indices, k: Indices
) -> Sightings:
    star, variance = fits.star[site, k], fits.variance[site, k]
    corner = forecast.area.x0, forecast.area.y0
    return Sightings(
        sites[site] + corner,
        forecast.cutouts.frame[k],
        star[:, PLACE] + corner,
        variance[:, PLACE].mean(axis=1),
        star[:, FLUX],
        variance[:, FLUX],
        fits.blur[site, k],
    )
