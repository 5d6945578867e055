"""The frames of a FITS file of images."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from ..._nddata.headers import descriptive_header, header_value, is_wcs_card
from ..instruments.bayer import COLORS, describe_color
from ..instruments.doubtful_errors import with_real_errors, with_weights
from ..instruments.exposure_identity import chip_of, exposure_of
from ..instruments.table import identify
from ..open_frame import OpenFrame, any_of
from ..request import Request
from .asdf_files import exact_jwst_wcs
from .chip_reader import ChipReader
from .cubes import color_plane, plane_header
from .fitsfile import Source, damage_reported, label
from .hdu_images import SOFTENING, is_softened
from .layout import MAP_CARD, Chip, chip_header, doubt_about, means_all, select_chips
from .sections import overscan, shadow
from .wcs_cards import read_wcs, with_projection

MAX_FRAMES = 10_000
"""As many as the four digits of the superimage's keywords can number."""

_FULL_SCALE = 2**16 - 1  # of a 16-bit converter: such a pixel is saturated


def image_frames(
    source: Source, hdus: fits.HDUList, chips: list[Chip], request: Request
) -> Iterator[OpenFrame]:
    """Yield a frame for each plane of each chip that is asked for."""
    file = label(source)
    chosen = select_chips(hdus, chips, request.hdu, file)
    if (request.hdu is None or means_all(request.hdu)) and (doubt := doubt_about(hdus, chips)):
        request.remarks.add(file, doubt)
    primary = descriptive_header(hdus[0].header)
    for chip in chosen:
        with damage_reported(source):
            own = chip_header(hdus, chip)
        used = SOFTENING.__contains__ if is_softened(hdus[chip.index].header) else lambda _: False
        header = descriptive_header(fits.Header([*own.cards, *primary.cards]), drop=used)
        _add_exposure(header, is_raw=hdus[chip.index].header["BITPIX"] > 0)
        reader = ChipReader(source, hdus, chips, chip, header, request)
        color = None
        if len(reader.shape) > 2:
            color = color_plane(own, reader.shape, request, file)
            check_count(reader.shape[0], f"{file} has")
        yield from _chip_frames(reader, _chip_wcs(reader, own), color)


def check_count(count: int, subject: str) -> None:
    """Refuse more frames than a result can record."""
    if count > MAX_FRAMES:
        raise ValueError(f"{subject} {count:,} frames; the limit is {MAX_FRAMES:,}.")


def _chip_frames(reader: ChipReader, wcs: WCS | None, color: int | None) -> Iterator[OpenFrame]:
    """Yield each plane, or only the plane ``color`` of a picture in three colours."""
    request, file = reader.request, label(reader.source)
    is_cube = len(reader.shape) == 3 and color is None
    if color is not None:
        describe_color(reader.header, COLORS[color])
    unit = request.unit_for(reader.header, file)
    is_unsigned_16 = _is_unsigned_16(reader.hdus[reader.chip.index].header)
    planes, errors, flagged = reader.data(), reader.errors(), reader.flagged()
    weights = reader.weights()
    if not errors and not weights and request.read_noise is None:
        reader.remark_on_no_errors()
    unlit = overscan(reader.header, reader.shape[-2:])
    if unlit is None and not flagged:
        unlit = shadow(reader.header, reader.shape[-2:])
    if unlit is not None:
        flagged.append([unlit] * len(planes))
    for plane in range(len(planes)) if color is None else [color]:
        frame = OpenFrame(
            planes[plane],
            unit,
            plane_header(reader.header, plane) if is_cube else reader.header,
            wcs.deepcopy() if wcs and is_cube else wcs,
            errors[1][plane] if errors else None,
            errors[0] if errors else StdDevUncertainty,
            flagged=any_of([masks[plane] for masks in flagged]),
            full_scale=_FULL_SCALE if is_unsigned_16 else None,
            companions=tuple(reader.companions_read),
            psf=_own_psf(reader),
            **_identity(reader, plane if is_cube else None),
        )
        frame = with_real_errors(frame, request, file)
        yield with_weights(frame, weights[plane], request, file) if weights else frame


def _own_psf(reader: ChipReader) -> NDArray[np.float64] | None:
    is_result = "FDFORMAT" in reader.header and MAP_CARD not in reader.header
    if not (is_result and "PSFIMAGE" in reader.hdus):
        return None
    return np.array(reader.hdus["PSFIMAGE"].data, float)


def _identity(reader: ChipReader, plane: int | None) -> dict[str, Any]:
    """Return the fields of a frame that say which part of which exposure it is."""
    key = "{},{}".format(*reader.chip.key)
    qualifier = "" if reader.chips == [reader.chip] else f"[{key}]"
    qualifier += "" if plane is None else f"[{plane}]"
    several = len(reader.chips) > 1
    if several and identify(reader.header).images_are != "chips":
        return {"qualifier": qualifier}
    chip = key if several else chip_of(reader.header)
    if not chip:
        return {"qualifier": qualifier}
    exposure = exposure_of(reader.source, None if several else reader.header)
    return {"qualifier": qualifier, "chip": chip, "exposure": (exposure, plane)}


def _chip_wcs(reader: ChipReader, own: fits.Header) -> WCS | None:
    hdus, file, remarks = reader.hdus, label(reader.source), reader.request.remarks
    # The primary header's WCS is used only where there can be no doubt which chip it is for.
    cards = own if len(reader.chips) > 1 or any(map(is_wcs_card, own)) else hdus[0].header
    cards = with_projection(cards, (hdus[chip.index].header for chip in reader.chips))
    wcs = read_wcs(cards, hdus, file, remarks)
    if reader.chips == [reader.chip]:
        return exact_jwst_wcs(hdus, cards, wcs, reader.shape[-2:], file, remarks) or wcs
    return wcs


def _add_exposure(header: fits.Header, is_raw: bool) -> None:
    """Give an EXPTIME to the header of an instrument that states its exposure otherwise."""
    instrument = identify(header)
    factors = [header_value(header, key) for key in instrument.duration_keys]
    is_stated = factors and all(isinstance(factor, int | float) for factor in factors)
    if is_stated and "EXPTIME" not in header and (is_raw or not instrument.is_duration_raw):
        header["EXPTIME"] = (math.prod(factors) * instrument.duration_unit, "[s] exposure")


def _is_unsigned_16(header: fits.Header) -> bool:
    return [header_value(header, key, 1) for key in ("BITPIX", "BZERO", "BSCALE")] == [16, 2**15, 1]
