"""A frame whose pixels are still in their file, and its two forms for the combiners."""

from __future__ import annotations

import hashlib
import mmap
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData, NDUncertainty, StdDevUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._core.lazy import Computed, Lattice, LazyImage, strips
from .._nddata.exposures import CHIP_ID, EXPOSURE_ID, RawSampling
from .._nddata.headers import FRAME_NAME, escape
from .._nddata.wcs import subsampled_wcs
from .formats.storage import File, StoredImage
from .instruments.bayer import describe_site

# Below this many bytes, reading a file costs too little to be worth a mapping's open descriptor.
_SMALLEST_MAPPED = 32 * 2**20
# Each mapped file keeps a descriptor open, and macOS allows a process 256.
MOST_MAPPED_FILES = 128


@dataclass(frozen=True)
class OpenFrame:
    """One frame of a file."""

    data: LazyImage
    unit: u.UnitBase
    header: fits.Header
    wcs: WCS | None
    errors: LazyImage | None = None
    error_kind: type[NDUncertainty] = StdDevUncertainty
    flagged: LazyImage | None = None
    """Where the file's flags or weights mark a pixel as bad."""
    full_scale: float | None = None
    """The value of a saturated pixel, if the way they are stored tells."""
    qualifier: str = ""
    """What follows the file's name in the frame's, such as ``[SCI,2]``."""
    exposure: object = None
    """What only the frames of this exposure share, if it may have several."""
    chip: str = ""
    companions: tuple[Path, ...] = ()
    is_cadence: bool = False
    psf: NDArray[np.float64] | None = None
    """That of one of our own results."""

    def site(self, site: RawSampling, color: str, qualifier: str) -> OpenFrame:
        """Return one lattice of a colour camera's pixels, as a frame of its own."""
        data = Lattice(self.data, *site)
        header = self.header.copy()
        describe_site(header, self.data.shape, site, color)
        return replace(
            self,
            data=data,
            header=header,
            wcs=subsampled_wcs(self.wcs, (1 / site.step,) * 2, (site.x0, site.y0), data.shape),
            errors=None if self.errors is None else Lattice(self.errors, *site),
            flagged=None if self.flagged is None else Lattice(self.flagged, *site),
            qualifier=self.qualifier + qualifier,
        )

    def lazy(self, name: str | None) -> NDData:
        """Return the frame without reading it. Its mask leaves out what is merely not finite."""
        masks = [] if self.flagged is None else [self.flagged]
        if self.full_scale is not None:
            masks.append(Computed(partial(np.equal, self.full_scale), bool, self.data))
        return NDData(self.data, mask=any_of(masks), **self._attributes(name, self.errors))

    def loaded(self, name: str | None, mappings: dict[File, mmap.mmap]) -> CCDData:
        """Return the frame with real arrays. Those of large files are views of ``mappings``."""
        data = _array(self.data, mappings)
        mask = np.empty(data.shape, bool)
        for rows in strips(data.shape):
            np.logical_not(np.isfinite(data[rows]), out=mask[rows])
            if self.flagged is not None:
                mask[rows] |= self.flagged[rows]
            if self.full_scale is not None:
                mask[rows] |= data[rows] == self.full_scale
        errors = None if self.errors is None else _array(self.errors, mappings)
        is_needed = self.flagged is not None or mask.any()
        attributes = self._attributes(name, errors)
        return CCDData(data, mask=mask if is_needed else None, psf=self.psf, **attributes)

    def _attributes(
        self, name: str | None, errors: LazyImage | NDArray[np.floating] | None
    ) -> dict[str, Any]:
        header = self.header
        for key in (FRAME_NAME, EXPOSURE_ID, CHIP_ID):
            header.remove(key, ignore_missing=True)
        header["BUNIT"] = self.unit.to_string()
        # By these a frame that is sliced later is seen to be so.
        header["NAXIS2"], header["NAXIS1"] = self.data.shape
        if name is not None:
            header.append((FRAME_NAME, escape(name + self.qualifier)), end=True)
        if self.exposure is not None:
            digest = hashlib.blake2b(ascii(self.exposure).encode(), digest_size=8).hexdigest()
            header.append((EXPOSURE_ID, digest, "the same in all parts of an exposure"), end=True)
        if self.chip:
            header.append((CHIP_ID, escape(self.chip)), end=True)
        if self.wcs is not None:
            self.wcs.array_shape = self.data.shape
        uncertainty = None if errors is None else self.error_kind(errors, copy=False)
        return {"unit": self.unit, "meta": header, "wcs": self.wcs, "uncertainty": uncertainty}


def flagged_by(flags: LazyImage, good_flags: int) -> LazyImage:
    """Return where an image of flags has a bit that is not among the good ones."""
    return Computed(partial(has_bad_bits, good_flags=good_flags), bool, flags)


def has_bad_bits(flags: NDArray[Any], good_flags: int) -> NDArray[np.bool_]:
    """Do as `flagged_by` for an array of any type."""
    if flags.dtype.kind == "f":
        whole = np.isfinite(flags) & (flags == np.round(flags)) & (np.abs(flags) < 2.0**63)
        integers = np.where(whole, flags, 0).astype(np.int64)
        return np.asarray(~whole | has_bad_bits(integers, good_flags))
    # As unsigned, the top bit is a flag like any other.
    bits = flags.view(flags.dtype.str.replace("i", "u").replace("b", "u"))
    return np.asarray(bits & bits.dtype.type(~good_flags & np.iinfo(bits.dtype).max) != 0)


def any_of(masks: list[LazyImage]) -> LazyImage | None:
    """Return the union of masks; None if there are none."""
    return reduce(partial(Computed, np.logical_or, bool), masks) if masks else None


def _array(image: LazyImage, mappings: dict[File, mmap.mmap]) -> NDArray[Any]:
    if isinstance(image, StoredImage) and isinstance(file := image.store, File):
        is_wanted = file.size >= _SMALLEST_MAPPED and len(mappings) < MOST_MAPPED_FILES
        if is_wanted and file not in mappings:
            file.check()
            # Where the system will not map a file, it is read.
            with suppress(OSError), file.path.open("rb") as stream:
                mappings[file] = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
        if file in mappings:
            return image.view_in(mappings[file])
    pixels = np.empty(image.shape, image.dtype)
    for rows in strips(image.shape):
        pixels[rows] = image[rows]
    return pixels
