"""A band-limited sky, held as its Fourier series so that it can be sampled anywhere."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .optics import transfer_function

_OBSCURATION = 0.33
_PIXELS_PER_STAR = 600
_PIXELS_PER_GALAXY = 12000
# Samples per cycle at the cutoff for which a quintic spline errs by under 1e-6 of a star's peak.
_SPLINE_SAMPLING = 6


@dataclass(frozen=True)
class Scene:
    """Sources on a periodic canvas wider than the frames, under a tilted sky.

    ``spectrum[i, j]`` belongs to the frequencies ``(fy[i], fx[j])``, in cycles per pixel. Only
    ``fx >= 0`` is kept, with the other half folded in, so the scene is the real part of the sum.
    """

    shape: tuple[int, int]
    period: tuple[int, int]
    fy: NDArray[np.float64]
    fx: NDArray[np.float64]
    spectrum: NDArray[np.complex128]
    sky: float

    def frame(self, offset: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the noiseless frame at the offset (dx, dy)."""
        ny, nx = self.shape
        y, x = np.arange(ny)[:, None] - offset[1], np.arange(nx) - offset[0]
        return self._canvas(1, offset)[:ny, :nx] + self._sky(x, y)

    def at(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return what a pixel centred on (x, y) would hold."""
        if np.abs(x - x[:1]).max() < 1e-7 and np.abs(y - y[:, :1]).max() < 1e-7:
            rows = np.exp(2j * np.pi * np.outer(y.mean(axis=1), self.fy))
            columns = np.exp(2j * np.pi * np.outer(self.fx, x.mean(axis=0)))
            return (rows @ self.spectrum @ columns).real + self._sky(x, y)
        factor, spline = self._spline
        sources = ndimage.map_coordinates(
            spline, [y * factor, x * factor], order=5, mode="grid-wrap", prefilter=False
        )
        return sources + self._sky(x, y)

    @cached_property
    def _spline(self) -> tuple[int, NDArray[np.float64]]:
        factor = int(np.ceil(_SPLINE_SAMPLING * self.fx[-1]))
        return factor, ndimage.spline_filter(self._canvas(factor, np.zeros(2)), 5, mode="grid-wrap")

    def _canvas(self, factor: int, offset: NDArray[np.float64]) -> NDArray[np.float64]:
        """Sample the whole canvas ``factor`` times per pixel; aliases fold as in a detector."""
        ny, nx = self.period[0] * factor, self.period[1] * factor
        shifted = self.spectrum * np.exp(-2j * np.pi * self.fx * offset[0])
        shifted *= np.exp(-2j * np.pi * self.fy * offset[1])[:, None]
        rows = np.rint(self.fy * self.period[0]).astype(int) % ny
        folded = np.zeros((ny, nx), complex)
        for top in range(0, len(rows), ny):
            for left in range(0, len(self.fx), nx):
                part = shifted[top : top + ny, left : left + nx]
                folded[rows[top : top + ny], : part.shape[1]] += part
        return fft.ifft2(folded, norm="forward").real

    def _sky(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.sky * (0.9 + 0.15 * x / self.shape[1] + 0.05 * y / self.shape[0])


def random_scene(
    shape: tuple[int, int],
    period: tuple[int, int],
    cutoff: float,
    sky: float,
    rng: np.random.Generator,
) -> Scene:
    """Draw stars and galaxies, and pass them through the optics and the pixels."""
    area = period[0] * period[1]
    fy = np.arange(-int(cutoff * period[0]), int(cutoff * period[0]) + 1) / period[0]
    fx = np.arange(int(cutoff * period[1]) + 1) / period[1]

    def points(fluxes: NDArray[np.float64]) -> NDArray[np.complex128]:
        y, x = (rng.uniform(0, size, len(fluxes)) for size in period)
        rows = np.exp(-2j * np.pi * np.outer(fy, y)) * fluxes
        return rows @ np.exp(-2j * np.pi * np.outer(x, fx))

    spectrum = points(10 ** rng.uniform(3, 5, area // _PIXELS_PER_STAR))
    for radius in (1.5, 2.5, 4.0):
        angle, flattening = rng.uniform(0, np.pi), rng.uniform(0.4, 1)
        along = fx * np.cos(angle) + fy[:, None] * np.sin(angle)
        across = (fy[:, None] * np.cos(angle) - fx * np.sin(angle)) * flattening
        disc = (1 + (2 * np.pi * radius) ** 2 * (along**2 + across**2)) ** -1.5
        spectrum += disc * points(10 ** rng.uniform(4, 5.3, 1 + area // (3 * _PIXELS_PER_GALAXY)))
    spectrum *= transfer_function(fy, fx, cutoff, _OBSCURATION) * (2 / area)
    spectrum[:, 0] /= 2
    return Scene(shape, period, fy, fx, spectrum, sky)
