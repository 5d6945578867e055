"""The steps from frames to an offset field: the WCS, the pixels, and the refusals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._algebra.geometry import Box, OffsetField, common_box
from .._algebra.parallel import Runner
from .._algebra.stack import Frame
from .._errors import RegistrationError, warn
from .._headers import header_value
from .astrometry import Attitude, Sky, attitudes, centre_offset, is_celestial, offset_field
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


@dataclass(frozen=True)
class Registration:
    """Where the frames lie. Arrays index the input frames, but ``field`` only those in use."""

    used: NDArray[np.bool_]
    field: OffsetField
    offsets: NDArray[np.float64]
    errors: NDArray[np.float64]
    rolls: NDArray[np.float64]
    source: str
    region: Box


class Layout:
    """The frames that are still in use, and what their WCS say."""

    def __init__(self, images: Sequence[NDData], frames: Sequence[Frame], request: Request) -> None:
        self.frames, self.request = frames, request
        self.used = list(range(len(frames)))
        self.without_wcs = [f.label for f, i in zip(frames, images, strict=True) if not is_celestial(i.wcs)]
        self.skies: list[Sky] = []
        self.attitudes: dict[int, Attitude] = {}
        if not self.without_wcs:
            standard = images[request.reference].wcs
            self.skies = [Sky(f.label, i.wcs, standard, f.box) for f, i in zip(frames, images, strict=True)]
            self.attitudes = {n: self._attitude(sky) for n, sky in enumerate(self.skies)}

    def _attitude(self, sky: Sky) -> Attitude:
        reference = self.skies[self.request.reference]
        if sky is reference:
            return Attitude()
        measures = attitudes(sky, reference)
        passing = (a for a in measures if not fault(a, self.request.max_rotation, self.request.box))
        return next(passing, measures[0])

    def refuse(self) -> bool:
        """Raise for frames at a wrong attitude, or drop them; return whether any was dropped."""
        request = self.request
        current = {n: self.attitudes[n] for n in self.used if n in self.attitudes}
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


def register(
    images: Sequence[NDData], frames: Sequence[Frame], request: Request, runner: Runner
) -> Registration:
    """Find where the frames lie, and refuse those that are not translations of the reference."""
    layout = Layout(images, frames, request)
    layout.refuse()
    errors = np.nan
    if not isinstance(request.offsets, str):
        given = request.offsets[layout.used] - request.offsets[request.reference]
        if not np.isfinite(given).all():
            n = layout.used[np.flatnonzero(~np.isfinite(given).all(axis=1))[0]]
            raise ValueError(f"the offsets of {frames[n].label} are not finite.")
        field, source = layout.field(given), "given"
    else:
        field, source = layout.field(layout.wcs_offsets()), "wcs"
    if source == "wcs":
        _warn_if_tracking(images, frames)
    used = np.isin(np.arange(len(frames)), layout.used)
    offsets, all_errors = np.full((2, len(frames), 2), np.nan)
    offsets[used], all_errors[used] = field.at(*request.box.centre), errors
    rolls = [layout.attitudes[n].roll if n in layout.attitudes else np.nan for n in range(len(frames))]
    return Registration(used, field, offsets, all_errors, np.array(rolls), source, layout.region(field))


def _warn_if_tracking(images: Sequence[NDData], frames: Sequence[Frame]) -> None:
    for image, frame in zip(images, frames, strict=True):
        if str(header_value(image.meta, "MTFLAG", "")).strip().upper() in ("T", "TRUE"):
            warn(
                f"the telescope tracked a moving target in {frame.label} (MTFLAG), so offsets from "
                "the WCS hold for the background and not for the target. To register on the "
                'target, pass offsets="xcorr" with its position and a size.'
            )
            return
