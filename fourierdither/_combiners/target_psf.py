"""The argument ``target_psf``."""

from __future__ import annotations

import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.typing import NDArray
from scipy import ndimage

from .._core.errors import warn
from .._core.geometry import Box
from .._io.formats.grids import read_psf
from .._mosaic.matching import Kernel
from .._mosaic.target import SHARPEST, Target
from .._mosaic.wings import gaussian_variance
from .._nddata.astrometry import Sky, is_celestial
from .._nddata.axes import compass
from .._nddata.frames import pixel_scale
from .._nddata.headers import header_value

Array = NDArray[np.float64]

# A PSF that misses its target by this share of the peak shows in a difference image.
_NOTICEABLE = 0.05
# Pixels that differ by less than this share in size and roll are taken to be the same.
_SAME_PIXELS = 1e-3


@dataclass(frozen=True, eq=False)
class TargetImage:
    """Another image's PSF, and what tells the size and the roll of its pixels."""

    name: str
    psf: Array
    wcs: WCS | None = None
    shape: tuple[int, ...] = (1, 1)
    subsample: float | None = None
    """None, without a WCS, if its pixels are the mosaic's."""

    def kernel_from(
        self, psf: Array | None, wcs: WCS | None, shape: tuple[int, int], subsample: float
    ) -> Kernel:
        """Return the kernel that gives this PSF to a mosaic with another."""
        if psf is None:
            raise ValueError(
                f"no star shows the PSF of these frames, so it cannot be made that of {self.name}. "
                'Pass target_psf="auto".'
            )
        target = _resampled(self.psf, self._steps(wcs, shape, subsample))
        ratio = np.sqrt(gaussian_variance(target) / gaussian_variance(psf))
        way_out = "Give the sharper image the PSF of the wider one."
        if ratio < SHARPEST:
            raise ValueError(
                f"the PSF of {self.name} is {ratio:.2f} times as wide as that of these frames, "
                f"which cannot be made so sharp. {way_out}"
            )
        kernel = Kernel.between(psf, target)
        if kernel.miss > _NOTICEABLE:
            warn(
                f"the PSF of {self.name} has detail that these frames lack, so it is missed by "
                f"{kernel.miss:.0%} of its peak. {way_out}"
            )
        return kernel

    def _steps(self, wcs: WCS | None, shape: tuple[int, int], subsample: float) -> Array:
        """Return the (x, y) on this image of a step along each axis of a mosaic, as columns."""
        if wcs is None or not is_celestial(self.wcs):
            return np.eye(2) * (self.subsample or subsample) / subsample
        steps = []
        for own, box in ((self.wcs, Box.of(self.shape)), (wcs, Box.of(shape))):
            sky, middle = Sky(self.name, own, wcs, box), np.array(box.centre)
            steps.append(compass(sky.vectors(middle))[:2] @ sky.jacobian(middle))
        return np.asarray(np.linalg.solve(*steps), float)


def _resampled(psf: Array, steps: Array) -> Array:
    """Return a centred PSF on other pixels, with the same reach and a sum of 1."""
    if np.abs(steps - np.eye(2)).max() > _SAME_PIXELS:
        half = max(round(min(psf.shape) // 2 / np.sqrt(abs(np.linalg.det(steps)))), 2)
        x, y = np.tensordot(steps, np.indices((2 * half + 1,) * 2)[::-1] - half, 1)
        places = (y + psf.shape[0] // 2, x + psf.shape[1] // 2)
        psf = ndimage.map_coordinates(psf, places, order=5, mode="grid-constant")
    return psf / psf.sum()


def _target_image(value: NDData | str | os.PathLike[str]) -> TargetImage:
    if isinstance(value, NDData):
        name, psf, wcs, shape = "the target image", value.psf, value.wcs, np.shape(value.data)
        meta = value.meta
    else:
        name = Path(value).name
        psf, wcs, shape, meta = read_psf(Path(value))
    if psf is None:
        raise ValueError(
            f"{name} has no PSF to match. Choose a mosaic that shows stars, or pass its FWHM as "
            "target_psf."
        )
    psf = np.array(getattr(psf, "value", psf), float)
    is_image = psf.ndim == 2 and all(side % 2 for side in psf.shape)
    if not (is_image and np.isfinite(psf).all() and psf.sum() > 0):
        raise ValueError(f"the PSF of {name} must be a finite image with odd sides and some light.")
    return TargetImage(name, psf, wcs, shape, header_value(meta, "FDSUBX"))


def read_target(value: object, reference: NDData) -> Target | TargetImage:
    """Return one of the words, a FWHM in the reference's pixels, or another image's PSF."""
    if isinstance(value, str) and value in ("auto", "widest"):
        return "auto" if value == "auto" else "widest"
    is_file = isinstance(value, str) and Path(value).expanduser().is_file()
    if isinstance(value, NDData | os.PathLike) or is_file:
        return _target_image(value)  # type: ignore[arg-type]
    width = value
    if isinstance(value, u.Quantity) and value.isscalar and value.unit.is_equivalent(u.deg):
        if not is_celestial(reference.wcs):
            raise ValueError(
                "target_psf is an angle, but the frames have no WCS. Give it in pixels."
            )
        side = np.sqrt(pixel_scale(reference, 0) * pixel_scale(reference, 1))
        width = (value / side).to_value(u.one)
    elif isinstance(value, u.Quantity) and value.unit in (u.pix, u.one):
        width = value.value
    if isinstance(width, bool) or not isinstance(width, Real) or not 0 < float(width) < np.inf:
        raise ValueError(
            'target_psf must be "auto", "widest", a FWHM, or an image that has a PSF, or its file; '
            f"got {value!r}."
        )
    return float(width)
