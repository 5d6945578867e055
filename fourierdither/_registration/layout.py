"""The frames that are in use, and the geometry that their WCS give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._algebra.geometry import Box, OffsetField, common_box
from .._algebra.stack import Frame
from .._errors import RegistrationError
from .astrometry import Attitude, Sky, centre_offset, compare_grids, is_celestial, offset_field
from .refusals import fault, refuse


@dataclass(frozen=True)
class Request:
    """What the user asked of the registration."""

    offsets: str | NDArray[np.float64]
    reference: int
    box: Box
    subsample: tuple[int, int]
    max_rotation: float
    drop: bool


class Layout:
    """The frames that are still in use, and what their WCS say."""

    def __init__(self, images: Sequence[NDData], frames: Sequence[Frame], request: Request) -> None:
        self.frames, self.request = frames, request
        self.used = list(range(len(frames)))
        self.without_wcs = [
            f.label for f, i in zip(frames, images, strict=True) if not is_celestial(i.wcs)
        ]
        self.skies: list[Sky] = []
        self.stated: dict[int, Attitude] = {}
        self.attitudes: dict[int, Attitude] = {}
        if not self.without_wcs:
            standard = images[request.reference].wcs
            self.skies = [
                Sky(f.label, i.wcs, standard, f.box) for f, i in zip(frames, images, strict=True)
            ]
            self.stated = {n: self._attitude(sky) for n, sky in enumerate(self.skies)}

    def _attitude(self, sky: Sky) -> Attitude:
        reference = self.skies[self.request.reference]
        if sky is reference:
            return Attitude()
        measures = compare_grids(sky, reference)
        passing = (a for a in measures if not fault(a, self.request.max_rotation, self.request.box))
        return next(passing, measures[0])

    def refuse(self, attitudes: dict[int, Attitude]) -> bool:
        """Raise for frames at a wrong attitude, or drop them; return whether any was dropped."""
        request = self.request
        self.attitudes |= attitudes
        current = {request.reference: Attitude(), **attitudes}
        labels = [frame.label for frame in self.frames]
        dropped = refuse(labels, current, request.max_rotation, request.box, drop=request.drop)
        self.used = [n for n in self.used if n not in dropped]
        return bool(dropped)

    def wcs_offsets(self) -> NDArray[np.float64]:
        """Return the offsets that the WCS give the frames in use."""
        if self.without_wcs:
            raise RegistrationError(
                f"offsets from the WCS need a celestial WCS in every frame, and these have none: "
                f'{", ".join(self.without_wcs)}. Pass offsets="xcorr", or give the offsets.'
            )
        reference, centre = self.skies[self.request.reference], self.request.box.centre
        return np.array(
            [
                np.zeros(2) if sky is reference else centre_offset(sky, reference, centre)
                for sky in (self.skies[n] for n in self.used)
            ]
        )

    def field(self, offsets: NDArray[Any]) -> OffsetField:
        """Return the field for these offsets at the centre, with the WCS's distortion if any."""
        box = self.request.box
        field = OffsetField.constant(offsets, box)
        common = self.region(field)
        if not self.skies:
            return field
        skies, reference = [self.skies[n] for n in self.used], self.skies[self.request.reference]
        return offset_field(skies, reference, offsets, box.centre, common)

    def region(self, field: OffsetField) -> Box:
        """Return the part of the requested box that all frames in use cover, or raise."""
        box, subsample = self.request.box, self.request.subsample
        frames = [self.frames[n] for n in self.used]
        common = common_box(box, field, [frame.data.shape for frame in frames], subsample)
        if not common.empty:
            return common
        offsets = field.at(*box.centre)
        alone = [
            n
            for n, frame in enumerate(frames)
            if common_box(box, field.select([n]), [frame.data.shape], subsample).empty
        ]
        n = alone[0] if alone else int(np.abs(offsets / box.shape[::-1]).max(axis=1).argmax())
        raise RegistrationError(
            f"the frames have no common overlap: {frames[n].label} is offset by "
            f"({offsets[n, 0]:.1f}, {offsets[n, 1]:.1f}) px, and the region is {box.shape[1]} x "
            f"{box.shape[0]} px. Leave that frame out, or check its WCS or offsets; mosaics need "
            "drizzle or reproject."
        )
