"""A superimage to a FITS file that plain CCDData.read opens too."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from numpy.typing import NDArray

from ..._core.silence import silenced
from ..._nddata.areas import area_map
from ..._nddata.exposures import CHIP_ID, EXPOSURE_ID
from ..._nddata.headers import FRAME_NAME, descriptive_header, frame_name, header_value
from ..._nddata.superimage import input_names
from ..formats.fitsfile import open_fits
from ..formats.layout import MAP_CARD
from ..formats.wcs_cards import EXACT_WCS, wcs_for_file
from ..provenance import all_inputs
from .atomic import atomic_path, check_output, destination
from .hdu_output import ImageToWrite, Part, write_fits
from .products import Products, psf_extension

# The power of the image's unit that each kind of uncertainty is in.
_UNIT_POWERS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}
# With a DATAMODL card, JWST's tools look for that model's extensions, and find no image.
_REWRITTEN = ("DATAMODL", "BUNIT", "DATE", "LONGSTRN", "FDSIPERR", FRAME_NAME, EXPOSURE_ID, CHIP_ID)
_MAP_NAME = re.compile(r"[A-Za-z0-9_-]{1,68}")
_TAKEN_NAMES = ("PRIMARY", "SCI", "MASK", "UNCERT", "PSFIMAGE", "WCSDVARR", "D2IMARR", EXACT_WCS)
_MAP_UNITS = {"EXPOSURE": u.s}
# FITS prescribes the type of these cards, and camera software does not always comply.
_TEXT_CARD = re.compile(
    r"OBJECT|TELESCOP|INSTRUME|OBSERVER|ORIGIN|AUTHOR|REFERENC|CREATOR|TIMESYS|S(PECSYS|SYS...)"
)
_NUMBER_CARD = re.compile(
    r"EQUINOX|EPOCH|DATAM(IN|AX)|MJD-(OBS|AVG)|OBSGEO-[XYZ]|REST(FRQ|FREQ|WAV)"
    r"|VELOSYS|ZSOURCE|VELANGL"
)
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(T([01]\d|2[0-3]):[0-5]\d:([0-5]\d|60)(\.\d+)?)?")
_OLD_DATE = re.compile(r"(\d\d)/(\d\d)/(\d\d)")


def write_superimage(
    superimage: CCDData,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    maps: Mapping[str, Any] | None = None,
) -> None:
    """Write a superimage to a FITS file, whole or not at all.

    `~astropy.nddata.CCDData.read` opens the file, with ``hdu=1`` if it is ``.fz``. If the WCS has
    lookup tables, it gets a polynomial fitted to them; `read_frames` gets the exact WCS.

    Parameters
    ----------
    superimage : `~astropy.nddata.CCDData`
        A result of `FourierCombiner.combine`, `rectify` or `wiener_filter`, or a slice of one.
    path : str or path-like
        The file to write. A name that ends in ``.gz``, ``.bz2``, ``.xz`` or ``.fz`` is
        compressed, without loss.
    overwrite : bool
        Whether to replace an existing file. One of the superimage's inputs never is.
    maps : dict of str to array, optional
        More images of the same shape, such as ``{"EXPOSURE": combiner.exposure_map()}``. Each
        becomes an extension of that name, with the WCS and, for a Quantity, its unit. A
        superimage whose pixels differ in area gets the map AREA unasked, and one that has a ``psf``
        gets PSFIMAGE.

    Raises
    ------
    OSError
        If the file exists, is an input, or cannot be written.
    """
    if not isinstance(superimage, CCDData) or superimage.ndim != 2:
        raise ValueError(f"cannot write {path}: a superimage is a CCDData with two axes.")
    write_result(superimage, maps or {}, None, path, overwrite=overwrite)


def write_result(
    image: CCDData,
    maps: Mapping[str, Any],
    products: Products | None,
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
) -> None:
    """Write an image with its maps, and with what the commands add to it."""
    protect_inputs(image, path, overwrite)
    # Astropy remarks on comments that it shortens and on each long keyword.
    with silenced(fits.verify.VerifyWarning):
        parts = file_contents(image, maps, products)
        with atomic_path(path, overwrite=overwrite) as temporary:
            write_fits(parts, temporary, Path(path).name)


def protect_inputs(superimage: CCDData, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Raise if ``path`` cannot be written, or is one of the frames that the image was made of."""
    names = input_names(superimage.meta)
    if not names and (own := frame_name(superimage.meta)):
        names = [own]
    check_output(path, overwrite=overwrite, inputs=all_inputs(names))
    # Frames that another process or another reader opened are known by their names alone.
    target = destination(path)
    files = {Path(re.sub(r"(\[[^][]*\])+$", "", name)).name for name in names}
    if target.exists() and target.name in files and not _is_superimage(target):
        raise FileExistsError(f"cannot write {path}: it is an input. Choose another name.")


def _is_superimage(path: Path) -> bool:
    try:
        with open_fits(path) as hdus:
            return "FDFORMAT" in hdus[0].header
    except OSError:
        return False


def file_contents(image: CCDData, maps: Mapping[str, Any], products: Products | None) -> list[Part]:
    """Return the parts of a file, in their order."""
    header = _header(image)
    cards, exact = fits.Header(), list[fits.ImageHDU]()
    if image.wcs is not None:
        cards, exact = wcs_for_file(image.wcs, image.shape)
        # The WCS has its own copy of dates and the like, which the header states better.
        header.extend(cards, unique=True, end=True)
        if "EQUINOX" in cards:
            header["EQUINOX"] = cards["EQUINOX"]
    if any(len(card.image) > fits.Card.length for card in header.cards):
        header["LONGSTRN"] = ("OGIP 1.0", "long strings go on in CONTINUE cards")
    images: list[Part] = [ImageToWrite("SCI", image.data, _stored_type(image.data), header)]
    if image.mask is not None:
        mask = np.broadcast_to(image.mask, image.shape)
        images.append(ImageToWrite("MASK", mask, np.dtype(np.uint8), fits.Header(), is_mask=True))
    if image.uncertainty is not None:
        images.append(_uncertainty(image))
    maps = _by_extension_name(maps)
    if "AREA" not in maps and (area := area_map(image)) is not None:
        maps["AREA"] = area
    images += [*(_map(*item, image.shape, cards) for item in maps.items()), *exact]
    if image.psf is not None:
        images.append(psf_extension(image.psf))
    return images if products is None else [*images, *products.parts(image.unit, cards)]


def _header(image: CCDData) -> fits.Header:
    header = descriptive_header(image.meta, drop=lambda key: key in _REWRITTEN)
    _conform(header)
    # CCDData.read takes an empty BUNIT for none at all.
    header["BUNIT"] = (image.unit.to_string() or "1", "unit of the pixel values")
    header["DATE"] = (f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}", "[UTC] when this file was written")
    if (header_value(header, "FDSIZEY"), header_value(header, "FDSIZEX")) != image.shape:
        _forget_origin(header)
    return header


def _forget_origin(header: fits.Header) -> None:
    """Drop the cards that locate the first pixel, which slicing does not keep up to date."""
    if "FDSIZEX" in header:
        for key in ("FDORIGX", "FDORIGY", "LTV1", "LTV2", "LTM1_1", "LTM2_2"):
            header.remove(key, ignore_missing=True)


def _conform(header: fits.Header) -> None:
    """Turn cards whose values the standard forbids into comments."""
    for key, value in list(header.items()):
        if _TEXT_CARD.fullmatch(key) and not isinstance(value, str):
            header[key] = str(header_value(header, key, ""))
        elif (_NUMBER_CARD.fullmatch(key) and type(value) not in (int, float)) or (
            key.startswith("DATE") and len(key) <= 8 and not _is_date(value)
        ):
            del header[key]
            header.add_comment(f"{key} = {value}")


def _is_date(value: Any) -> bool:
    if old := _OLD_DATE.fullmatch(str(value)):
        value = f"19{old[3]}-{old[2]}-{old[1]}"
    match = _DATE.fullmatch(str(value))
    try:
        return bool(match and date.fromisoformat(match[1]))
    except ValueError:
        return False


def _uncertainty(image: CCDData) -> ImageToWrite:
    uncertainty = image.uncertainty
    kind = next((kind for kind in _UNIT_POWERS if isinstance(uncertainty, kind)), None)
    if kind is None:
        raise ValueError(f"cannot write an uncertainty of type {type(uncertainty).__name__}.")
    unit = image.unit ** _UNIT_POWERS[kind]
    factor = 1.0 if uncertainty.unit in (None, unit) else float(uncertainty.unit.to(unit))
    header = fits.Header()
    header["UTYPE"] = (kind.__name__, "kind of uncertainty")
    header["BUNIT"] = unit.to_string() or "1"
    array = np.broadcast_to(uncertainty.array, image.shape)
    return ImageToWrite("UNCERT", array, _stored_type(array), header, factor)


def _by_extension_name(maps: Mapping[str, Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for name, values in maps.items():
        if not isinstance(name, str) or not _MAP_NAME.fullmatch(name):
            raise ValueError(f"a map's name must be of letters, digits, _ and -, not {name!r}.")
        if name.upper() in (*_TAKEN_NAMES, *named):
            raise ValueError(f"a map cannot be called {name}: the file uses that name. Rename it.")
        named[name.upper()] = values
    return named


def _map(name: str, values: Any, shape: tuple[int, ...], wcs: fits.Header) -> ImageToWrite:
    unit = getattr(values, "unit", None) or _MAP_UNITS.get(name)
    array = np.asarray(values.data if isinstance(values, NDData) else values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the map {name} must be numbers of the image's shape, {shape}; it has the shape "
            f"{array.shape} and the type {array.dtype}."
        )
    header = wcs.copy()
    header[MAP_CARD] = (True, "a map that goes with the image")
    if unit is not None:
        header["BUNIT"] = unit.to_string() or "1"
    # Flags stay bits.
    stored = array.dtype if array.dtype == np.uint8 else _stored_type(array)
    return ImageToWrite(name, array, stored, header)


def _stored_type(array: NDArray[Any]) -> np.dtype[Any]:
    wide = array.dtype.itemsize > 4 or (array.dtype.kind in "iu" and array.dtype.itemsize == 4)
    return np.dtype(np.float64 if wide else np.float32)
