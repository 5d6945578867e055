"""Stars and skies measured with astropy and scipy alone, so that they can judge the package."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.stats import mad_std
from scipy import fft, ndimage, optimize

FWHM_PER_SIGMA = 2.3548


class Star(NamedTuple):
    """A star of an image. Lengths are in input pixels, but for its place."""

    place: np.ndarray
    """(x, y), in the image's own pixels."""
    fwhm: float
    flux: float
    trough: float
    """The lowest pixel within three widths, above the sky and over the peak."""


@dataclass
class Image:
    """Pixels with NaN where they are bad."""

    data: np.ndarray
    step: float = 1.0
    """The side of a pixel, in input pixels."""

    def around(self, place: np.ndarray, radius: float) -> tuple[np.ndarray, ...] | None:
        """Return the values of a square, and their x and y from its centre in input pixels."""
        half = int(np.ceil(radius / self.step))
        if not np.isfinite(place).all():
            return None
        x0, y0 = np.rint(place).astype(int) - half
        cut = self.data[max(y0, 0) : y0 + 2 * half + 1, max(x0, 0) : x0 + 2 * half + 1]
        if min(x0, y0) < 0 or cut.shape != (2 * half + 1,) * 2:
            return None
        y, x = np.indices(cut.shape)
        return cut.astype(float), (x + x0 - place[0]) * self.step, (y + y0 - place[1]) * self.step

    def star(self, place: np.ndarray, width: float, radius: float) -> Star | None:
        """Fit a round Gaussian and a constant near a place, and sum a circle above a ring's sky."""
        if (square := self.around(place, 1.5 * radius + 2)) is None:
            return None
        values, x, y = square
        good, distance = np.isfinite(values), np.hypot(x, y)
        if good.mean() < 0.7 or not good[distance < width].all():
            return None
        values = values - np.median(values[good & (distance > radius + 1)])
        core = good & (np.maximum(abs(x), abs(y)) <= max(4, 1.5 * width))
        height = np.nanmax(values[distance <= max(width, 1.5)])
        if not height > 0:
            return None

        def residual(p: np.ndarray) -> np.ndarray:
            squares = (x[core] - p[1]) ** 2 + (y[core] - p[2]) ** 2
            return p[0] * np.exp(-squares / (2 * p[3] ** 2)) + p[4] - values[core] / height

        start = (1, 0, 0, width / FWHM_PER_SIGMA, 0)
        peak, dx, dy, sigma, _ = optimize.leastsq(residual, start, maxfev=200, full_output=True)[0]
        if peak <= 0 or np.hypot(dx, dy) > max(3, width) or abs(sigma) > radius:
            return None
        distance = np.hypot(x - dx, y - dy)
        circle = np.clip((radius - distance) / self.step + 0.5, 0, 1)
        # A bad pixel in the wings holds little of the flux.
        flux = np.nansum(values * circle)
        trough = np.nanmin(values[distance < 3 * width]) / height
        centre = place + np.array([dx, dy]) / self.step
        return Star(centre, FWHM_PER_SIGMA * abs(sigma), flux, trough)

    def peaks(self, width: float, count: int) -> np.ndarray:
        """Return the (x, y) of the brightest peaks that stand apart, brightest first."""
        factor = max(1, int(width / self.step / 2))
        small = blocks(self.data, factor).mean(axis=-1)
        scale = width / self.step / factor
        filled = np.where(np.isfinite(small), small, np.nanmedian(small[::3, ::3]))
        sharp = ndimage.gaussian_filter(filled, scale / FWHM_PER_SIGMA)
        sharp -= ndimage.uniform_filter(filled, 2 * int(3 * scale) + 1)
        found = sharp == ndimage.maximum_filter(sharp, 2 * int(3 * scale) + 1)
        found &= sharp > 8 * mad_std(sharp[::3, ::3][np.isfinite(small[::3, ::3])])
        y, x = np.nonzero(found)
        order = np.argsort(-sharp[y, x])[:count]
        return np.column_stack([x, y])[order] * factor + (factor - 1) / 2

    def sky(self, side: int = 32) -> tuple[float, float, float]:
        """Return the range of the medians of squares, the noise, and the share of dark pixels.

        The range is from the 5th percentile to the 95th, and dark is 6 sigma below the median.
        """
        squares = blocks(self.data, round(side / self.step))
        squares = squares.reshape(-1, squares.shape[-1])
        squares = squares[np.isfinite(squares).mean(axis=1) > 0.8]
        squares = squares[:: 1 + len(squares) // 500]
        low, levels = np.nanpercentile(squares, [15.87, 50], axis=1)
        noise = np.median(levels - low)
        dark = np.mean(squares < (levels - 6 * noise)[:, None])
        return np.ptp(np.percentile(levels, [5, 95])), noise, dark


def blocks(data: np.ndarray, side: int) -> np.ndarray:
    """Cut an image into squares, whose pixels lie along the last axis."""
    ny, nx = np.array(data.shape) // side
    cut = data[: ny * side, : nx * side].reshape(ny, side, nx, side)
    return cut.swapaxes(1, 2).reshape(ny, nx, -1)


def difference(first: Image, a: Star, second: Image, b: Star, radius: float = 2) -> float:
    """Return the rms difference of a star in two images within a radius, over its peak.

    The second is moved by a Fourier shift and scaled, so as to fit the first best.
    """
    squares = first.around(a.place, 8), second.around(b.place, 8)
    if None in squares or not all(np.isfinite(square[0]).all() for square in squares):
        return np.nan
    (one, x, y), (other, u, v) = squares
    one, other = one - np.median(one), other - np.median(other)
    spectrum, inside = fft.fft2(other), np.hypot(x, y) <= radius

    def residual(p: np.ndarray) -> np.ndarray:
        moved = fft.ifft2(ndimage.fourier_shift(spectrum, p[:2])).real
        return (p[2] * moved - one)[inside] / one.max()

    shift = np.array([v[0, 0] - y[0, 0], u[0, 0] - x[0, 0]]) / first.step
    fitted = optimize.least_squares(residual, [*shift, a.flux / b.flux], x_scale="jac")
    return float(np.sqrt(np.mean(fitted.fun**2)))
