"""Any superimage as plain arrays, and a processed copy of it as a CCDData."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData, UnknownUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.typing import DTypeLike, NDArray

from .._core.geometry import Box
from .._nddata.headers import header_value

Array = NDArray[np.float64]

_EDGE_BAND = 16  # input pixels; the elimination's kernel reaches no further
# A masked value this many times the image's range beyond that range is a marker, not a source.
_PLAUSIBLE = 3.0
_STRIP = 16  # rows looked at together, which stay in the cache


@dataclass(frozen=True)
class MaskedImage:
    """An image, its variance, and the pixels that are masked or not finite."""

    data: NDArray[np.floating]
    variance: NDArray[np.floating] | None
    bad: NDArray[np.bool_]

    @classmethod
    def of(cls, image: NDData) -> MaskedImage:
        """Return an image's arrays, which may be its own and so must not be written to."""
        if not isinstance(image, NDData):
            raise TypeError(
                f"the superimage must be a CCDData, not {type(image).__name__}. To open a file, "
                "use read_frames(path)[0]."
            )
        data = np.asarray(image.data)
        if data.ndim != 2:
            raise ValueError(f"the superimage must have two axes; its shape is {data.shape}.")
        variance = _variance(image)
        bad = ~np.isfinite(data)
        if image.mask is not None:
            bad |= np.asarray(image.mask, bool)
        if variance is not None:
            bad |= ~np.isfinite(variance)
        return cls(data, variance, bad)

    @property
    def dtype(self) -> DTypeLike:
        """The native floating-point type that holds the image's values."""
        return np.result_type(self.data.dtype, np.float32)

    def missing(self, meta: Any) -> NDArray[np.bool_]:
        """Return the bad pixels, less those that are masked only for being near the edge.

        The values that a superimage keeps there are far better than any that could be filled in.
        """
        bands = [_EDGE_BAND * header_value(meta, key, 0) for key in ("FDSUBY", "FDSUBX")]
        if not any(bands) or self.bad.all():
            return self.bad
        missing, (low, high) = self.bad.copy(), self._range_of_good()
        slack = _PLAUSIBLE * (high - low)
        for axis, band in enumerate(bands):
            index = np.arange(self.data.shape[axis])
            near = index[np.minimum(index, index[::-1]) < band]
            rim = near[self.bad.take(near, axis).mean(axis=1 - axis) > 0.5]
            lines = (*[slice(None)] * axis, rim)
            usable = (self.data[lines] >= low - slack) & (self.data[lines] <= high + slack)
            if self.variance is not None:
                usable &= np.isfinite(self.variance[lines])
            missing[lines] &= ~usable
        return missing

    def _range_of_good(self) -> tuple[float, float]:
        low, high = np.inf, -np.inf
        for box in Box.of(self.data.shape).split(_STRIP, self.data.shape[1]):
            if (values := self.data[box.slices][~self.bad[box.slices]]).size:
                low, high = min(low, float(values.min())), max(high, float(values.max()))
        return low, high

    def to_ccd(
        self, unit: u.UnitBase | None, wcs: WCS | None, header: fits.Header, psf: Array | None
    ) -> CCDData:
        """Wrap the arrays, uncopied."""
        variance = self.variance
        return CCDData(
            self.data,
            unit=u.dimensionless_unscaled if unit is None else unit,
            uncertainty=None if variance is None else VarianceUncertainty(variance, copy=False),
            mask=self.bad,
            wcs=wcs,
            meta=header,
            psf=psf,
        )


def _variance(image: NDData) -> NDArray[np.floating] | None:
    """Return the variance in the square of the image's unit."""
    uncertainty = image.uncertainty
    if uncertainty is None:
        return None
    if isinstance(uncertainty, UnknownUncertainty):
        raise ValueError(
            "the superimage's uncertainty is of an unknown kind. Wrap it in StdDevUncertainty or "
            "VarianceUncertainty."
        )
    if not isinstance(uncertainty, VarianceUncertainty):
        with np.errstate(divide="ignore"):
            uncertainty = uncertainty.represent_as(VarianceUncertainty)
    values = uncertainty.array
    if image.unit is not None and uncertainty.unit not in (None, image.unit**2):
        values = uncertainty.unit.to(image.unit**2, values)
    return np.broadcast_to(values, image.data.shape)
