"""The tables that inspect prints: of the frames, and of the noise at each subsampling."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from .report import column, name_column

if TYPE_CHECKING:
    from astropy.nddata import NDData
    from numpy.typing import NDArray

    from .inspect_survey import Survey

Amplifications = dict[tuple[int, int], float]
"""The noise amplification at each (Ky, Kx)."""


def frame_table(
    frames: Sequence[NDData], found: Survey, *, given: bool, phases: bool
) -> Iterator[str]:
    """Yield the lines of a table of each frame's place, by its WCS and by its pixels, and FWHM."""
    import numpy as np

    from .._nddata.headers import exposure_time, frame_name

    def pair(values: NDArray[Any], form: str, names: str = "dx dy") -> list[list[str]]:
        return [column(*item, form) for item in zip(names.split(), values.T, strict=True)]

    names = [frame_name(frame.meta) or "" for frame in frames]
    times = np.array([exposure_time(frame.meta) for frame in frames], float)
    groups = {
        "": [
            column("frame", range(len(frames)), "d"),
            name_column(names),
        ],
        "exposure": [column("s", times, ".5g")],
        "WCS": [*pair(found.rows.from_wcs, "z.3f"), column("roll", found.rows.wcs_rolls, "z.3f")],
        "pixels": [
            *pair(found.rows.from_pixels, "z.3f"),
            column("error", found.rows.errors.max(axis=1), ".3f"),
            column("roll", found.rows.pixel_rolls, "z.3f"),
        ],
        **({"given": pair(found.offsets, "z.3f")} if given else {}),
        **({"phase": pair(found.offsets.round(2) % 1, ".2f", "x y")} if phases else {}),
        "FWHM": [column("px", found.rows.fwhm, ".2f")],
    }
    blocks = []
    for title, columns in groups.items():
        rows = ["  ".join(cells) for cells in zip(*columns, strict=True)]
        width = max(len(title), len(rows[0]))
        rule = "-" if len(columns) > 1 and title else " "
        heading = f" {title} ".center(width, rule) if rule == "-" else title.rjust(width)
        blocks.append([heading, *(row.rjust(width) for row in rows)])
    for pieces in zip(*blocks, strict=True):
        yield "   ".join(pieces).rstrip()


def amplifications_of(
    offsets: NDArray[Any], weights: NDArray[Any], args: argparse.Namespace
) -> Amplifications:
    """Judge each K that the frames could hold, the next, and any good step halfway to the next."""
    import numpy as np

    from .._elimination.phases import MAX_SUBSAMPLE, POOR, noise_amplification, subsample_pair

    usable = np.isfinite(offsets).all(axis=1)
    if usable.sum() < min(2, len(offsets)) or not weights[usable].any():
        return {}

    def judge(pairs: Iterable[tuple[int, int]]) -> Amplifications:
        return {p: float(noise_amplification(offsets[usable], p, weights[usable])) for p in pairs}

    last = min(math.isqrt(usable.sum()) + 1, MAX_SUBSAMPLE)
    result = judge([*((k, k) for k in range(1, last + 1)), subsample_pair(args.subsample)])
    k = _largest_square(result)
    halfway = judge([(k, k + 1), (k + 1, k)] if k < MAX_SUBSAMPLE else [])
    result |= {pair: value for pair, value in halfway.items() if value <= POOR}
    return dict(sorted(result.items(), key=lambda item: math.prod(item[0])))


def _largest_square(amplifications: Amplifications) -> int:
    from .._elimination.phases import POOR

    return max(ky for (ky, kx), value in amplifications.items() if ky == kx and value <= POOR)


def noise_table(amplifications: Amplifications, offsets: NDArray[Any]) -> Iterator[str]:
    """Yield the lines of a table of how well the dithers serve the exact method at each K."""
    from .._elimination.phases import DEGENERATE, POOR

    count = sum(not math.isnan(dx) for dx, _ in offsets)
    which = "" if count == len(offsets) else f" of the {count} frames that have a phase"
    yield f"{'K':>5}   noise amplification{which} (1 is best)"
    for (ky, kx), value in amplifications.items():
        if count < ky * kx:
            text = f"needs {ky * kx} frames"
        elif value > DEGENERATE:
            text = "degenerate"
        else:
            text = f"{value:.2f}" + ("   poor" if value > POOR else "")
        yield f"{ky if ky == kx else f'{ky} {kx}':>5}   {text}"
    largest = _largest_square(amplifications)
    yield f"For combine, the largest K that these frames support is {largest}."
