"""Skies with a known truth, made without the package's own simulator or arithmetic."""

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS, Sip
from scipy import ndimage

INTERLACE = np.array([(0, 0), (-0.5, 0), (0, -0.5), (-0.5, -0.5)])
BOX = np.array([(0, 0), (3.57, -1.06), (-1.92, 2.44), (1.43, 0.58)])
EXACT = {"scaling": None, "background": None}


def ccds(arrays, variance=None, unit=u.electron, **keywords):
    """Wrap arrays as frames; ``variance`` is one value or array, or a list of them."""
    if not isinstance(variance, list):
        variance = [variance] * len(arrays)
    return [
        CCDData(
            array,
            unit=unit,
            uncertainty=None if v is None else VarianceUncertainty(v + np.zeros(array.shape)),
            **keywords,
        )
        for array, v in zip(arrays, variance, strict=True)
    ]


class Stars:
    """Stars through a 33% obscured aperture and square pixels, to be sampled anywhere."""

    REACH, FINE = 32, 12

    def __init__(self, x, y, flux, cutoff=0.96):
        self.stars = list(np.broadcast(x, y, flux))
        size = 2 * self.REACH * self.FINE
        f = np.fft.fftfreq(size, 1 / self.FINE)
        radius = np.hypot(f, f[:, None]) / (cutoff / 2)
        optics = np.abs(np.fft.ifft2((radius <= 1) & (radius > 0.33))) ** 2
        pixel = np.sinc(f) * np.sinc(f)[:, None]
        psf = np.fft.fftshift(np.fft.ifft2(np.fft.fft2(optics) * pixel).real)
        # A wide Gaussian ends the wings within reach, and barely widens the spectrum.
        r = np.arange(size) / self.FINE - self.REACH
        psf *= np.exp(-(r**2 + r[:, None] ** 2) / (2 * 8.0**2)) * self.FINE**2 / optics.sum()
        self.spline = ndimage.spline_filter(psf, 5)

    @classmethod
    def field(cls, size, seed, cutoff=0.96):
        rng = np.random.default_rng(seed)
        count = (size + 20) ** 2 // 600
        x, y = rng.uniform(-10, size + 10, (2, count))
        return cls(x, y, 10 ** rng.uniform(3, 5, count), cutoff)

    def __call__(self, x, y):
        x, y = np.broadcast_arrays(x, y)
        image = np.zeros(x.shape)
        reach = self.REACH - 1
        for x0, y0, flux in self.stars:
            rows = np.flatnonzero(np.abs(y[:, x.shape[1] // 2] - y0) < reach)
            columns = np.flatnonzero(np.abs(x[x.shape[0] // 2] - x0) < reach)
            near = np.ix_(rows, columns)
            at = (np.array([y[near] - y0, x[near] - x0]) + self.REACH) * self.FINE
            image[near] += flux * ndimage.map_coordinates(self.spline, at, order=5, prefilter=False)
        return image


def gaussians(x0, y0, flux, sigma):
    """Return a sky of Gaussian sources, as a function of (x, y)."""

    def sky(x, y):
        return sum(
            f / (2 * np.pi * s**2) * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * s**2))
            for a, b, f, s in zip(
                *np.atleast_1d(*np.broadcast_arrays(x0, y0, flux, sigma)), strict=True
            )
        )

    return sky


def sample(sky, offsets, shape):
    y, x = np.indices(np.broadcast_to(shape, 2))
    return [sky(x - dx, y - dy) for dx, dy in offsets]


def observe(arrays, rng=None, sky=100.0, **keywords):
    """Add a sky, and with ``rng`` photon noise and a read noise of 5; return frames."""
    means = [array + sky for array in arrays]
    noisy = means if rng is None else [rng.poisson(m) + rng.normal(0, 5, m.shape) for m in means]
    return ccds(noisy, [mean + 25 for mean in means], **keywords)


def output_grid(superimage):
    """Return the reference (x, y) of every output pixel, from the header."""
    header = superimage.header
    y, x = np.indices(superimage.shape)
    return header["FDORIGX"] + x / header["FDSUBX"], header["FDORIGY"] + y / header["FDSUBY"]


def error(superimage, truth, border=16):
    """Return the largest difference over the brightest peak, ``border`` pixels from the edge."""
    ky, kx = (border * superimage.header[key] for key in ("FDSUBY", "FDSUBX"))
    ny, nx = superimage.shape
    return np.abs(superimage.data - truth)[ky : ny - ky, kx : nx - kx].max() / truth.max()


def deviations(superimage, truth):
    """Return (result - truth) / sigma of the unmasked pixels."""
    return ((superimage.data - truth) / np.sqrt(superimage.uncertainty.array))[~superimage.mask]


def tangent_wcs(size, *, roll=0.0, scale=0.05, sip=0.0, centre=(150.0, 2.0), shift=(0, 0)):
    """Return a WCS; ``sip`` is the size of its quadratic terms, and ``roll`` is in degrees."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}TAN{'-SIP' if sip else ''}" for axis in ("RA---", "DEC--")]
    wcs.wcs.crval = centre
    wcs.wcs.crpix = (size + 1) / 2 + np.array(shift, float)
    cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    wcs.wcs.cd = np.diag([-scale, scale]) / 3600 @ [[cos, sin], [-sin, cos]]
    if sip:
        a, b = np.zeros((2, 4, 4))
        a[2, 0], a[1, 1], a[3, 0] = sip, -0.6 * sip, sip / (4 * size)
        b[0, 2], b[1, 1], b[1, 2] = -0.8 * sip, 0.7 * sip, sip / (4 * size)
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    wcs.wcs.set()
    return wcs


def dithered_wcs(size, offsets, rolls=0.0, **keywords):
    """Return a WCS per frame for a camera that is repointed, so that its distortion moves along."""
    first = tangent_wcs(size, **keywords)
    return [
        tangent_wcs(
            size,
            **{**keywords, "centre": first.wcs_pix2world([first.wcs.crpix - offset], 1)[0]},
            roll=roll,
        )
        for offset, roll in zip(offsets, np.broadcast_to(rolls, len(offsets)), strict=True)
    ]


def through(sky, wcs, shape, standard):
    """Sample a sky, given on the undistorted pixels of ``standard``, at the pixels of a WCS."""
    y, x = np.indices(shape)
    return sky(*standard.wcs_world2pix(*wcs.all_pix2world(x, y, 0), 0))


def observe_through(sky, wcss, size, rng=None):
    frames = observe([through(sky, wcs, (size, size), wcss[0]) for wcs in wcss], rng)
    for frame, wcs in zip(frames, wcss, strict=True):
        frame.wcs = wcs
    return frames


def add_cosmic_rays(frames, rng, share=0.008):
    """Hit a share of the pixels in short tracks of 200 to 10,000 electrons; return where."""
    hits = []
    for frame in frames:
        hit = np.zeros(frame.shape, bool)
        while hit.mean() < share:
            start, angle = rng.uniform(0, frame.shape), rng.uniform(0, np.pi)
            steps = np.arange(rng.integers(1, 7))[:, None] * [np.sin(angle), np.cos(angle)]
            hit[tuple(np.clip(start + steps, 0, np.array(frame.shape) - 1).astype(int).T)] = True
        energy = np.exp(rng.uniform(np.log(200), np.log(10_000), hit.sum()))
        frame.data[hit] += energy
        if frame.uncertainty is not None:
            frame.uncertainty.array[hit] += energy
        hits.append(hit)
    return hits


def add_defects(frames, rng, share=0.02):
    """Mask a share of the pixels, as a column, 2 x 3 clumps and singles, and set them to 1e30."""
    for frame in frames:
        ny, nx = frame.shape
        mask = np.zeros(frame.shape, bool)
        mask[:, rng.integers(nx)] = True
        for y, x in rng.integers(0, (ny, nx), (int(share * mask.size / 18), 2)):
            mask[y : y + 2, x : x + 3] = True
        mask |= rng.random(frame.shape) < share - mask.mean()
        frame.mask = mask
        frame.data[mask] = 1e30


def interlace(subsample):
    """Return the offsets whose frames, in order, fill each cell of the superimage row by row."""
    ky, kx = np.broadcast_to(subsample, 2)
    return np.array([(-x / kx, -y / ky) for y in range(ky) for x in range(kx)])


def dithers(count, subsample, seed, scatter=0.07, steps=4):
    """Return a repeated interlace with pointing errors and whole-pixel steps; never a poor one."""
    rng = np.random.default_rng(seed)
    ideal = np.resize(interlace(subsample), (count, 2))
    orders = np.array([(x, y) for y, x in np.ndindex(*np.broadcast_to(subsample, 2))])
    while True:
        offsets = ideal + rng.normal(0, scatter, ideal.shape)
        offsets += rng.integers(-steps, steps + 1, ideal.shape)
        phases = np.exp(2j * np.pi * offsets @ orders.T)
        if np.sum(np.abs(np.linalg.pinv(phases)) ** 2) * count / len(orders) <= 1.5**2:
            return offsets - offsets[0]
