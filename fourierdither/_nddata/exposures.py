"""Which frames are parts of one exposure: chips of a camera, or sites of a colour mosaic."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from astropy.nddata import NDData

from .headers import header_value

Meta = Mapping[str, object] | None
"""A frame's header, or any other metadata."""

EXPOSURE_ID = "FDEXPOS"
"""The card that `read_frames` gives one value in all the parts of an exposure."""
CHIP_ID = "FDCHIP"
"""The card that names a frame's chip, in a camera that has several."""
RAW_SAMPLING = ("FDRAWSTP", "FDRAWX", "FDRAWY")
"""The cards of a `RawSampling`."""
RAW_SHAPE = ("FDRAWNY", "FDRAWNX")
"""The cards that give the shape of the raw frame, where a frame has only some of its pixels."""
CADENCE_ROW = "FDCADROW"
"""The card with a frame's row in a pixel file."""
PART_CARDS = (EXPOSURE_ID, CHIP_ID, CADENCE_ROW, *RAW_SAMPLING, *RAW_SHAPE)
"""All of these. They describe a frame, and are untrue of an image made from it."""


class RawSampling(NamedTuple):
    """A frame's pixel (x, y) is the camera's raw pixel ``(x0 + step * x, y0 + step * y)``."""

    step: int = 1
    x0: int = 0
    y0: int = 0


def raw_sampling(meta: Meta) -> RawSampling:
    """Return which raw pixels a frame holds. One colour of a Bayer camera has every second one."""
    pairs = zip(RAW_SAMPLING, RawSampling(), strict=True)
    return RawSampling(*(int(header_value(meta, key, default)) for key, default in pairs))


def exposure_numbers(images: Sequence[NDData]) -> list[int]:
    """Number the exposures from 0. Frames with one number share their pointing, sky and time."""
    return exposures_in([image.meta for image in images])


def exposures_in(metas: Sequence[Meta]) -> list[int]:
    """Do as `exposure_numbers`, from the headers alone."""
    numbers: dict[Hashable, int] = {}
    seen: Counter[Hashable] = Counter()
    keys: list[Hashable] = []
    for index, meta in enumerate(metas):
        exposure = header_value(meta, EXPOSURE_ID)
        # An exposure has each part once. A second is another exposure under a borrowed header.
        part = (exposure, header_value(meta, CHIP_ID), raw_sampling(meta))
        keys.append(index if exposure is None else (exposure, seen[part]))
        seen[part] += 1
    return [numbers.setdefault(key, len(numbers)) for key in keys]
