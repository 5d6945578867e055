"""The frame in a Roman level 2 file."""

from __future__ import annotations

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.time import Time

from ..._core.lazy import LazyImage, as_float
from ..._nddata.headers import descriptive_header
from ..formats.asdf_files import INSTALL, fitted_wcs, has_asdf, lookup, open_asdf
from ..formats.fitsfile import damage_reported
from ..formats.layout import means_all
from ..formats.storage import File, StoredImage, Unpacked
from ..open_frame import OpenFrame, flagged_by
from ..request import Request
from .doubtful_errors import are_all_zero
from .exposure_identity import chip_of, exposure_of

# The keywords are JWST's, where it has one.
_CARDS = {
    "INSTRUME": "instrument.name",
    "DETECTOR": "instrument.detector",
    "FILTER": "instrument.optical_element",
    "FILENAME": "filename",
    "PROGRAM": "observation.program",
    "VISIT_ID": "observation.visit_id",
    "OBS_ID": "observation.observation_id",
    "EXPOSURE": "observation.exposure",
    "EXP_TYPE": "exposure.type",
    "EXPTIME": "exposure.effective_exposure_time",
    "MJD-BEG": "exposure.start_time",
    "MJD-END": "exposure.end_time",
    "PHOTMJSR": "photometry.conversion_megajanskys",
    "PIXAR_SR": "photometry.pixel_area",
    "CAL_VER": "calibration_software_version",
    "CRDS_CTX": "ref_file.crds.context",
}
_NO_VALUE = ("?", -999999)  # what the pipeline writes for one that it lacks


def roman_frame(path: Path, request: Request) -> OpenFrame | None:
    """Return the frame of an ASDF file, with its errors and flags; None if it holds none."""
    if not has_asdf() or not find_spec("lz4"):
        raise OSError(f"{path} is an ASDF file, which needs more packages: {INSTALL}.")
    if request.hdu is not None and not means_all(request.hdu):
        raise ValueError(f"{path} is an ASDF file, which has no HDUs. Leave hdu out.")
    with damage_reported(path), open_asdf(path) as tree:
        model = tree["roman"] if "roman" in tree else {}  # noqa: SIM401 (the tree has no get)
        images = {name: _image(path, model, name) for name in ("data", "err", "dq")}
        data, errors, flags = images.values()
        if data is not None:
            header, exact = _header(model), _part(model, "meta.wcs")
            wcs = fitted_wcs(exact, data.shape, str(path), request.remarks) if exact else None
    if data is None:
        return None
    if errors is not None and are_all_zero([errors], str(path), request):
        errors = None
    for name, image in images.items():
        if image is not None and image.shape != data.shape:
            raise ValueError(f"{path} has data of shape {data.shape}, but {name} of {image.shape}.")
    return OpenFrame(
        as_float(data),
        request.unit_for(header, str(path)),
        header,
        wcs,
        errors=None if errors is None else as_float(errors),
        flagged=None if flags is None else flagged_by(flags, request.good_flags_for(header)),
        exposure=exposure_of(path, header),
        chip=chip_of(header),
    )


def _part(model: Any, path: str) -> Any:
    value = lookup(model, path)
    return None if isinstance(value, str | int | float) and value in _NO_VALUE else value


def _image(path: Path, model: Any, name: str) -> LazyImage | None:
    array = lookup(model, name)
    if array is None or len(array.shape) != 2:
        return None
    file, dtype = File.at(path), np.dtype(array.dtype)
    store = Unpacked(file, _array_bytes, (file.path, name, dtype))
    return StoredImage(store, 0, tuple(array.shape), dtype)


def _array_bytes(path: Path, name: str, dtype: np.dtype[Any]) -> bytes:
    with damage_reported(path), open_asdf(path) as tree:
        return np.asarray(tree["roman"][name], dtype).tobytes()


def _header(model: Any) -> fits.Header:
    cards: dict[str, Any] = {"TELESCOP": "ROMAN", "TIMESYS": "UTC"}
    for key, path in _CARDS.items():
        value = _part(model, f"meta.{path}")
        if isinstance(value, Time):
            value = float(value.utc.mjd)
        if value is not None and not (isinstance(value, float) and math.isnan(value)):
            cards[key] = value.value if isinstance(value, u.Quantity) else value
    if "PIXAR_SR" in cards:
        cards["PIXAR_A2"] = u.sr.to(u.arcsec**2, cards["PIXAR_SR"])
    # Early files give their arrays a unit. In the others, only the flux step changes it.
    is_calibrated = _part(model, "meta.cal_step.flux") == "COMPLETE"
    unit = getattr(model["data"], "unit", None) or ("MJy / sr" if is_calibrated else "DN / s")
    return descriptive_header(cards | {"BUNIT": str(unit)})
