"""Offsets, rolls and scales from the pixels: found by correlation, then refined."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algebra.geometry import Box, OffsetField
from .._algebra.parallel import Runner
from .._algebra.stack import Stack
from .asterisms import recognise
from .astrometry import Attitude
from .correlation import Features, Match, correlate
from .layout import Layout
from .refinement import SIGNIFICANCE, Refinement, refine
from .refusals import fault

# Offsets are searched for over this share of the region, and at least this many pixels.
_REACH = 0.4
_LEAST_REACH = 24
# An offset with a larger error, in pixels, is no measurement.
_USELESS = 0.15
# A correlation within this many pixels of the WCS only confirms it.
_CONFIRMING = 0.5
# A frame that shares less than this with the reference may be turned.
_DOUBTFUL = 0.7
# The correlation's rough ratio of brightness is heeded beyond this factor.
_UNEQUAL = 1.3


@dataclass(frozen=True)
class Measurement:
    """What the pixels say. Arrays index the frames in use; ``attitudes`` the input frames."""

    field: OffsetField
    errors: NDArray[np.float64]
    doubts: NDArray[np.float64]
    measured: NDArray[np.bool_]
    attitudes: dict[int, Attitude]
    turned: bool
    """Whether the field has a roll or zoom that the WCS lack."""
    brightness: NDArray[np.float64]
    """Of each frame's sources over the reference's; 1 unless that is significant."""


def measure(layout: Layout, runner: Runner, *, from_wcs: bool) -> Measurement:
    """Measure the frames in use. One that cannot be keeps its WCS offset, if it has one."""
    request, count = layout.request, len(layout.used)
    fallback = layout.wcs_offsets() if layout.skies else np.zeros((count, 2))
    if from_wcs:
        layout.region(OffsetField.constant(fallback, request.box))
    matches, strangers = _find(layout, fallback, from_wcs, runner)
    matched = np.array([match.accepted for match in matches])
    start = np.where(matched[:, None], [match.offset for match in matches], fallback * from_wcs)
    if from_wcs:
        # Features that stay put while the telescope moves are the detector's.
        stuck = (np.abs(start).max(axis=1) < 1) & (np.abs(fallback).max(axis=1) > 2)
        agrees = np.abs(start - fallback).max(axis=1) < _CONFIRMING
        start = np.where((agrees | (stuck & (stuck.sum() > count / 2)))[:, None], fallback, start)
    ratios = np.array([m.brightness if m.accepted else 1.0 for m in matches])
    ratios[np.abs(np.log(ratios)) < np.log(_UNEQUAL)] = 1
    candidates = (matched | from_wcs) & ~np.isin(layout.used, list(strangers))
    fit = _refined(layout, start, ratios, np.flatnonzero(candidates), runner)

    measured = fit.errors[:, :2].max(axis=1) < _USELESS
    terms = fit.terms * measured[:, None]
    offsets = np.where(measured[:, None], start + terms[:, :2], fallback * from_wcs)
    # Built afresh, since the distortion that a frame sees depends on where it points.
    field = layout.field(offsets).corrected(terms[:, :4] * [0, 0, 1, 1], request.box.centre)
    attitudes = {n: _attitude(layout, n, fit, k) for k, n in enumerate(layout.used) if measured[k]}
    brightness = np.log(ratios) + terms[:, 4]
    brightness *= measured & (np.abs(brightness) > SIGNIFICANCE * fit.doubts[:, 4])
    turned = bool(terms[:, 2:4].any())
    return Measurement(
        field,
        fit.errors[:, :2],
        fit.doubts[:, :2],
        measured,
        attitudes | strangers,
        turned,
        np.exp(brightness),
    )


def _find(
    layout: Layout, fallback: NDArray[Any], from_wcs: bool, runner: Runner
) -> tuple[list[Match], dict[int, Attitude]]:
    """Correlate each frame with the reference; also return those seen at a wrong attitude."""
    request = layout.request
    reference = layout.frames[request.reference]
    template = Features.of(reference, request.box)
    in_part = not from_wcs and request.box != reference.box
    whole = Features.of(reference, reference.box) if in_part else template

    def search(n: int, features: Features, guess: NDArray[Any]) -> tuple[Match, Features]:
        reach = max(int(_REACH * max(features.box.shape)), _LEAST_REACH)
        box: Box = features.box.shifted(*np.round(guess)).grown(reach)
        seen = Features.of(layout.frames[n], box)
        return correlate(features, seen, box), seen

    def find(index: int) -> tuple[Match, Attitude | None]:
        n, guess = layout.used[index], fallback[index] * from_wcs
        if n == request.reference:
            return Match(np.zeros(2), True, 1.0, 1.0), None
        match, seen = search(n, whole, guess)
        attitude = recognise(whole, seen) if match.shared < _DOUBTFUL else None
        if in_part:
            # The whole frame tells roughly where the region went, which may be beyond its reach.
            match = search(
                n, template, match.offset if match.shared > _DOUBTFUL / 2 else fallback[index]
            )[0]
        if attitude is None or not fault(attitude, request.max_rotation, request.box):
            return match, None
        return match, attitude

    found = runner.map(find, range(len(layout.used)), "Correlating")
    strangers = {
        n: attitude for n, (_, attitude) in zip(layout.used, found, strict=True) if attitude
    }
    return [match for match, _ in found], strangers


def _refined(
    layout: Layout,
    start: NDArray[Any],
    ratios: NDArray[Any],
    chosen: NDArray[np.intp],
    runner: Runner,
) -> Refinement:
    """Refine the ``chosen`` among the frames in use."""
    request, reference = layout.request, layout.used.index(layout.request.reference)
    frames = [layout.frames[n] for n in layout.used]
    frames = [
        replace(f, scale=f.scale / ratio.item()) for f, ratio in zip(frames, ratios, strict=True)
    ]
    field = layout.field(start)
    stack = Stack(
        tuple(frames),
        field,
        layout.region(field),
        request.subsample,
        np.ones(len(frames)),
        frames[reference].sky,
    )
    part = refine(
        stack.select(chosen.tolist()),
        int(np.searchsorted(chosen, reference)),
        request.box.centre,
        runner,
    )
    fit = Refinement.nothing(len(frames), reference)
    fit.adopt(chosen, part)
    return fit


def _attitude(layout: Layout, n: int, fit: Refinement, index: int) -> Attitude:
    """Add what the pixels say to the WCS's attitude, which stands unless they disagree."""
    roll, zoom = (fit.terms if layout.skies else fit.free)[index, 2:4]
    roll_error, zoom_error = fit.doubts[index, 2:4]
    base = Attitude() if not layout.skies else layout.stated[n]
    return Attitude(
        base.roll + float(np.degrees(roll)),
        base.stretch - float(zoom),
        roll_error=float(np.degrees(roll_error)),
        stretch_error=float(zoom_error),
    )
