"""Warnings of what would make a superimage wrong without stopping it."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
from astropy.nddata import NDData

from .._core.errors import Rank, percent, some, warn
from .._core.frame import Frame
from .._elimination.methods import Elimination
from .._io.consistency import setup_difference

# Offsets that stray by more than this, in pixels, cost the global method 0.4% of a star's peak.
_GLOBAL_VARIATION = 0.005
_SAMPLE_SIDE = 64  # pixels along each axis that are compared before whole frames are


def check_frames(images: Sequence[NDData], frames: Sequence[Frame], *, any_chip: bool) -> None:
    """Warn of frames from different setups, and of errors that were never worked out."""
    difference = setup_difference(
        [image.meta for image in images], [f.label for f in frames], any_chip=any_chip
    )
    if difference:
        warn(f"{difference} Combine each kind apart.", Rank.CAUSE)
    blank = [frame.label for frame in frames if frame.typical_variance == 0]
    if 0 < len(blank) < len(frames):
        warn(
            f"the uncertainty is zero over most of {some(blank)}, so the result's variance "
            "lacks that noise, and automatic weights are equal. Give every frame its real errors."
        )


def find_copies(frames: Sequence[Frame], reference: int) -> dict[int, int]:
    """Map each frame that repeats another's pixels to that one. Blank frames are no copies."""
    groups = [[reference, *(n for n in range(len(frames)) if n != reference)]]
    for whole in (False, True):
        alike: dict[tuple[int, ...], list[int]] = {}
        for n in (n for group in groups for n in group):
            data = frames[n].data
            steps = (1 if whole else max(size // _SAMPLE_SIDE, 1) for size in data.shape)
            values = data[tuple(slice(None, None, step) for step in steps)]
            if not whole or np.fmax.reduce(values, None) > np.fmin.reduce(values, None):
                key = (*data.shape, zlib.crc32(values.astype(float).tobytes()))
                alike.setdefault(key, []).append(n)
        groups = [group for group in alike.values() if len(group) > 1]
    return {n: first for first, *others in groups for n in others}


def warn_of_copies(frames: Sequence[Frame], copies: dict[int, int], *, dropped: bool) -> None:
    if not copies:
        return
    (n, m), *more = copies.items()
    facts = f"{frames[n].label} is a copy of {frames[m].label}"
    if more:
        facts += f" (one of {len(copies)} copies)"
    if dropped:
        warn(f"{facts}. A copy is no independent measurement, and is left out.", Rank.HANDLED)
    else:
        warn(
            f"{facts}, though their offsets differ. Too few frames are distinct, so the aliases "
            "remain and the variance is too small. Check the list of frames.",
            Rank.CAUSE,
        )


def check_variation(plan: Elimination) -> None:
    """Warn if the offsets vary over the region, and the method does not follow them."""
    if (variation := plan.ignored_variation) > _GLOBAL_VARIATION:
        warn(
            f"the offsets vary by up to {variation:.3f} px over the region, which the global "
            f"method ignores; stars may err by {percent(0.8 * variation)} of their peak. Use "
            'method="local", or a smaller size.'
        )
