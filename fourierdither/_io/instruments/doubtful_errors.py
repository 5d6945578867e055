"""Arrays that look like errors and need not be: zeros, weight maps, and WFPC2's ERR."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from astropy.nddata import InverseVariance
from numpy.typing import NDArray

from ..._core.lazy import Computed, LazyImage, strips
from ..._core.scatter import robust_sigma
from ..._nddata.headers import header_value
from ..open_frame import OpenFrame, any_of
from ..request import Request
from .noise import detector_noise, neighbors, sample
from .table import identify

# The pixels' scatter over the one that true inverse variances predict. Resampling lowers it, and
# a crowded field raises it.
_TRUE_WEIGHTS = (0.75, 1.33)
_ROUNDING = 1e-3  # far above that of 32-bit floats, and below the share of any read noise


def are_all_zero(planes: list[LazyImage], file: str, request: Request) -> bool:
    """Tell whether a file's errors were never worked out, and remark on it."""
    if any(plane[rows].any() for plane in planes for rows in strips(plane.shape)):
        return False
    request.remarks.add(file, "are all zero, so it is read without them.", before="the errors in")
    return True


def with_weights(frame: OpenFrame, weights: LazyImage, request: Request, file: str) -> OpenFrame:
    """Mask the pixels without weight, and give a frame that has no errors those of its weights.

    Programs write inverse variances, exposure times and relative weights under one name.
    """
    flagged = [] if frame.flagged is None else [frame.flagged]
    frame = replace(frame, flagged=any_of([*flagged, Computed(_not_positive, bool, weights)]))
    if frame.errors is not None:
        return frame
    with np.errstate(all="ignore"):
        (left, right), pair = neighbors(sample(frame.data)), neighbors(sample(weights))
        sigmas = np.sqrt(1 / pair[0] + 1 / pair[1])
        ratio = robust_sigma(((left - right) / sigmas)[(pair[0] > 0) & (pair[1] > 0)])
    if _TRUE_WEIGHTS[0] < ratio < _TRUE_WEIGHTS[1]:
        return replace(frame, errors=weights, error_kind=InverseVariance)
    if request.read_noise is not None:
        return frame
    if ratio == 0:
        request.remarks.add(file, "shows no noise to test its weights on, so they only mask.")
        return frame
    request.remarks.add(
        file,
        "has weights that are not inverse variances, so they are scaled to its measured noise. "
        "For errors with the stars' photon noise, pass gain=... and read_noise=....",
    )
    scaled = Computed(partial(np.multiply, ratio**-2), weights.dtype, weights)
    return replace(frame, errors=scaled, error_kind=InverseVariance)


def with_real_errors(frame: OpenFrame, request: Request, file: str) -> OpenFrame:
    """Replace errors that are the mere root of the counts, without gain or read noise."""
    instrument = identify(frame.header)
    if frame.errors is None or not instrument.read_noises or not _is_root(frame.errors, frame.data):
        return frame
    if request.read_noise is not None:
        return replace(frame, errors=None)
    read_noise = instrument.read_noises.get(header_value(frame.header, instrument.gain_key))
    if read_noise is None:
        request.remarks.add(
            file,
            "is read without its ERR, which is only the root of the counts. For real errors, pass "
            "gain=... and read_noise=....",
        )
        return replace(frame, errors=None)
    errors = detector_noise(frame.data, frame.unit, frame.header, None, read_noise, file)
    return replace(frame, errors=errors)


def _is_root(errors: LazyImage, data: LazyImage) -> bool:
    values = sample(data)
    positive = values > 0
    agree = np.isclose(sample(errors)[positive] ** 2, values[positive], rtol=_ROUNDING)
    return bool(2 * np.count_nonzero(agree) >= agree.size)


def _not_positive(weights: NDArray[np.floating]) -> NDArray[np.bool_]:
    return ~(weights > 0)
