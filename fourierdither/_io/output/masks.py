"""A file that holds a mask for each frame."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from numpy.typing import NDArray

from ..._core.silence import silenced
from ..._nddata.exposures import RAW_SHAPE, raw_sampling
from ..._nddata.headers import escape, frame_name, header_value
from .atomic import atomic_path


def write_masks(
    frames: Sequence[NDData],
    masks: Sequence[NDArray[np.bool_] | None],
    path: Path,
    *,
    overwrite: bool,
) -> None:
    """Write frame n's mask as extension n + 1, which is empty if the frame was left out."""
    primary = fits.PrimaryHDU()
    primary.header["FDMASKS"] = (len(frames), "frames; 1 marks a pixel rejected as an outlier")
    primary.header["LONGSTRN"] = ("OGIP 1.0", "long strings go on in CONTINUE cards")
    hdus = fits.HDUList([primary])
    for n, (frame, mask) in enumerate(zip(frames, masks, strict=True)):
        hdu = fits.ImageHDU(None if mask is None else _as_raw(mask, frame), None, "OUTLIERS")
        hdu.header["EXTVER"] = n + 1
        hdu.header["FRAME"] = (n, "number (from 0) of the frame")
        hdu.header["FILE"] = escape(frame_name(frame.meta) or "")
        hdu.header["USED"] = (mask is not None, "the frame was combined")
        hdus.append(hdu)
    with silenced(fits.verify.VerifyWarning), atomic_path(path, overwrite=overwrite) as temporary:
        hdus.writeto(temporary)


def _as_raw(mask: NDArray[np.bool_], frame: NDData) -> NDArray[np.uint8]:
    """Return a mask on the camera's own pixels, of which one colour's frame has every second."""
    step, x0, y0 = raw_sampling(frame.meta)
    if step == 1:
        return mask.view(np.uint8)
    sides = zip(RAW_SHAPE, mask.shape, strict=True)
    raw = np.zeros([header_value(frame.meta, key, step * n) for key, n in sides], np.uint8)
    raw[y0::step, x0::step] = mask
    return raw
