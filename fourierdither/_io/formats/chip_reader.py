"""A chip's data, errors and flags, from its own file and from the files beside it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty
from numpy.typing import NDArray

from ..._core.lazy import Computed, Constant, LazyImage, as_float
from ..._nddata.headers import header_value
from ..instruments.doubtful_errors import are_all_zero
from ..instruments.filenames import ending_of, find_companion, sidecars
from ..instruments.noise import sample
from ..instruments.table import identify
from ..lists.file_lists import path_of
from ..open_frame import flagged_by
from ..provenance import note_input
from ..request import Request
from .fitsfile import Hdu, Source, image_shape, label, open_fits
from .hdu_images import image_planes
from .layout import Chip, Extension, extensions_of, find_chips, hdu_name
from .roles import ERRORS, Role

_KINDS = {
    Role.DEVIATION: StdDevUncertainty,
    Role.VARIANCE: VarianceUncertainty,
    Role.INVERSE_VARIANCE: InverseVariance,
}
_STATED_KINDS = {kind.__name__: kind for kind in _KINDS.values()}
# The Rubin and SPHEREx pipelines name each bit in a card. These mark sources, not faults.
_SOURCE_BITS = (
    *("MP_DETECTED", "MP_DETECTED_NEGATIVE", "MP_SOURCE"),
    *("MP_NOT_DEBLENDED", "MP_BRIGHT_OBJECT", "MP_INEXACT_PSF"),
)


@dataclass
class ChipReader:
    """Finds the arrays of one chip. Each is a list of planes, of which an image has one."""

    source: Source
    hdus: fits.HDUList
    chips: list[Chip]
    chip: Chip
    header: fits.Header
    request: Request
    companions_read: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._instrument = identify(self.header)
        self._extensions = extensions_of(self.hdus, self.chips, self.chip)
        path = path_of(self.source)
        self._sidecars = list(sidecars(path)) if path and self.chip in self.chips else []

    @property
    def shape(self) -> tuple[int, ...]:
        shape = image_shape(self.hdus[self.chip.index])
        return shape if self.chip.plane is None else shape[1:]

    def data(self) -> list[LazyImage]:
        """Return the pixels, as floats."""
        return [as_float(plane) for plane in self._chip_planes(self.hdus, self.chip, self.source)]

    def errors(self) -> tuple[type[NDUncertainty], list[LazyImage]] | None:
        """Return the kind of the errors and their planes, if there are any."""
        role, planes, hdu = self._first(ERRORS)
        kind = _KINDS.get(role, StdDevUncertainty)
        if hdu is not None:
            kind = _STATED_KINDS.get(header_value(hdu.header, "UTYPE"), kind)
        planes = planes or self._companion("errors")
        if not planes or are_all_zero(planes, label(self.source), self.request):
            return None
        return kind, [self._with_noise_floor(as_float(plane)) for plane in planes]

    def weights(self) -> list[LazyImage]:
        """Return the planes of a weight map, whose scale is unknown; nothing if there is none."""
        return [as_float(plane) for plane in self._first([Role.WEIGHT])[1]]

    def flagged(self) -> list[list[LazyImage]]:
        """Return, for each array of flags, where it marks pixels as bad."""
        good_flags = self.request.good_flags_for(self.header)
        found = [
            (self._extension(one.hdu), good_flags | self._source_bits(one.hdu.header))
            for one in self._extensions
            if self._holds_flags(one)
        ]
        if not found:
            planes = self._companion("flags") or self._first([Role.FLAGS])[1]
            found = [(planes, good_flags)]
            if not planes:
                self._remark_on_no_flags()
        return [[flagged_by(plane, good) for plane in planes] for planes, good in found if planes]

    def remark_on_no_errors(self) -> None:
        """Name an extension that looks like errors, for a frame that is left without any."""
        alike = [one for one in self._extensions if one.role in (*ERRORS, Role.WEIGHT)]
        if alike and not any(one.is_sure for one in alike):
            self._remark(
                f"is read without errors: its {hdu_name(alike[0].hdu)} extension may not be the "
                "image's whole noise. If it is, set its EXTNAME to ERR or VAR."
            )

    def _holds_flags(self, extension: Extension) -> bool:
        if extension.is_sure and extension.role is Role.STATUS:
            explained = any(key in extension.hdu.header for key in _SOURCE_BITS)
            return explained or self.request.good_flags is not None
        return extension.is_sure and extension.role is Role.FLAGS

    def _source_bits(self, header: fits.Header) -> int:
        bits = [header_value(header, key) for key in _SOURCE_BITS]
        usable = {bit for bit in bits if isinstance(bit, int) and 0 <= bit < 64}
        return sum(1 << bit for bit in usable) if self.request.good_flags is None else 0

    def _remark_on_no_flags(self) -> None:
        for one in self._extensions:
            if one.role in (Role.FLAGS, Role.STATUS) and image_shape(one.hdu):
                way_out = "pass good_flags=0" if one.is_sure else "set its EXTNAME to DQ"
                self._remark(
                    f"has a {hdu_name(one.hdu)} extension of unknown meaning, which is not used. "
                    f"To mask the pixels that it marks, {way_out}."
                )
                return
        calibrated = ending_of(label(self.source)) in ("flt", "flc", "cal", "crf", "rate")
        if self._instrument.has_flags and self.chip in self.chips and calibrated:
            self._remark("has no DQ extension, so no bad pixels are masked.")

    def _remark(self, text: str) -> None:
        self.request.remarks.add(label(self.source), text)

    def _with_noise_floor(self, errors: LazyImage) -> LazyImage:
        key = self._instrument.noise_floor_key
        floor = header_value(self.hdus[0].header, key) if key else None
        if not isinstance(floor, int | float):
            return errors
        return Computed(partial(_zeros_replaced, floor), errors.dtype, errors)

    def _first(self, roles: Collection[Role]) -> tuple[Role, list[LazyImage], Hdu | None]:
        """Return the first extension, or else the first file beside this one, of some roles."""
        for one in self._extensions:
            if one.is_sure and one.role in roles and (planes := self._extension(one.hdu)):
                return one.role, planes, one.hdu
        for role, path in self._sidecars:
            if role in roles and (planes := self._sidecar(role, path)):
                return role, planes, None
        return Role.UNKNOWN, [], None

    def _sidecar(self, role: Role, path: Path) -> list[LazyImage]:
        """Read a file that only its name ties to the frame, unless it plainly is something else."""
        try:
            planes = self._other_file(path)
        except ValueError:
            problem = "has another shape"
        else:
            if role is not Role.FLAGS or np.mean(sample(planes[0]) != 0) <= 0.5:
                return planes
            problem = "marks most pixels, perhaps the good ones"
        kind = "mask" if role is Role.FLAGS else "noise or weight"
        self._remark(f"has a {kind} file beside it that {problem}, and is not used.")
        return []

    def _extension(self, hdu: Hdu) -> list[LazyImage]:
        if shape := image_shape(hdu):
            planes = image_planes(hdu, self.source, self.request.remarks)
            return self._fitting(planes, shape, f"its {hdu_name(hdu)} extension")
        # Hubble's files store an array of one value as that value.
        constant = header_value(hdu.header, "PIXVALUE")
        if not isinstance(constant, int | float):
            return []
        value = np.float32(constant) if isinstance(constant, float) else np.int64(constant)
        return self._fitting([Constant(self.shape[-2:], value)], self.shape[-2:], "")

    def _companion(self, role: str) -> list[LazyImage]:
        path = path_of(self.source)
        if path is None:
            return []
        endings = getattr(self._instrument.companions.get(ending_of(path.name)), role, ())
        for ending in endings:
            if companion := find_companion(path, ending):
                return self._other_file(companion)
        if endings:
            self._remark(f"has no {endings[0]} file beside it, so it is read without its {role}.")
        return []

    def _other_file(self, path: Path) -> list[LazyImage]:
        self.companions_read.append(path)
        note_input(path)
        with open_fits(path) as hdus:
            chips = _companion_chips(hdus, self.chips)
            if len(chips) != len(self.chips) or self.chip not in self.chips:
                raise ValueError(f"{path} does not hold the same chips as {label(self.source)}.")
            by_name = {hdu_name(hdus[chip.index]): chip for chip in chips}
            chip = chips[self.chips.index(self.chip)]
            if len(by_name) == len(chips):
                chip = by_name.get(hdu_name(self.hdus[self.chip.index]), chip)
            shape = image_shape(hdus[chip.index])[chip.plane is not None :]
            return self._fitting(self._chip_planes(hdus, chip, path), shape, str(path))

    def _chip_planes(self, hdus: fits.HDUList, chip: Chip, source: Source) -> list[LazyImage]:
        planes = image_planes(hdus[chip.index], source, self.request.remarks)
        return planes if chip.plane is None else [planes[chip.plane]]

    def _fitting(
        self, planes: list[LazyImage], shape: tuple[int, ...], what: str
    ) -> list[LazyImage]:
        if shape not in (self.shape, self.shape[-2:]):
            raise ValueError(
                f"{label(self.source)} has an image of shape {self.shape}, but {what} has {shape}."
            )
        return planes if shape == self.shape else planes * self.shape[0]


def _companion_chips(hdus: fits.HDUList, own: list[Chip]) -> list[Chip]:
    """Find a companion's chips, although its header need not name the instrument or the image."""
    if own[0].plane is not None and image_shape(hdus[0])[:-2] == (len(own),):
        return own
    images = [Chip((hdu_name(hdu), n), n) for n, hdu in enumerate(hdus) if image_shape(hdu)]
    return images if len(images) == len(own) else find_chips(hdus)


def _zeros_replaced(floor: float, errors: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.where(errors == 0, floor, errors)
