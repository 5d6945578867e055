"""The exact method's demand that frames differ by a shift alone, and what it refuses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.errors import DegenerateDitherError, RegistrationError, RotationError
from .._core.frame import Frame
from .._core.geometry import Box, OffsetField, common_box
from .._core.pixel_map import nodes
from .._elimination.pattern import explain_degeneracy
from .._elimination.phases import DEGENERATE, noise_amplification
from .._nddata.astrometry import Attitude

# Velocity aberration changes Hubble's pixel scale by 5e-5 within a visit; up to this much is
# followed as distortion.
_MAX_STRETCH = 3e-4
# A measured roll or scale must pass its limit by this many errors, so that noise refuses no frame.
_SIGMAS = 4.0
# The values of max_rotation that are suggested, in degrees. None beyond the last is followed: the
# offsets would change so fast that the exact method is slow, and masks much of the field.
_ROLL_LIMITS = (0.02, 0.05, 0.1, 0.2, 0.3)
LARGEST_ROLL = _ROLL_LIMITS[-1]
# Larger offsets, in pixels, would overflow the integers that index the frames.
_ABSURD = 1e12


@dataclass(frozen=True)
class Translations:
    """What `FourierCombiner` was asked to allow."""

    subsample: tuple[int, int]
    max_rotation: float
    drop: bool

    def fault(self, attitude: Attitude, box: Box) -> str | None:
        """Say what is wrong with a frame's attitude, if anything is."""
        if attitude.mirrored:
            return "is mirrored"
        if abs(attitude.stretch) - _SIGMAS * attitude.stretch_error > _MAX_STRETCH:
            return (
                f"has a pixel scale {1 + attitude.stretch:.5g} times the reference's; the limit "
                f"is a difference of {_MAX_STRETCH:g}"
            )
        limit = min(self.max_rotation, LARGEST_ROLL)
        if abs(attitude.roll) - _SIGMAS * attitude.roll_error > limit * (1 + 1e-6):
            shift = math.hypot(*box.shape) * math.sin(math.radians(abs(attitude.roll)) / 2)
            return (
                f"is rotated by {attitude.roll:.3g} deg, {shift:.2f} px at the corners; the limit "
                f"is {limit:g} deg{' whatever is asked' * (limit < self.max_rotation)}"
            )
        return None

    def least_faulty(self, measures: list[Attitude], box: Box) -> Attitude:
        """Return the first measure of a frame's attitude that finds no fault, or else the first."""
        return next((one for one in measures if not self.fault(one, box)), measures[0])

    def turned_frames(
        self,
        frames: Sequence[Frame],
        attitudes: dict[int, Attitude],
        offsets: NDArray[np.float64],
        box: Box,
    ) -> tuple[list[int], str | None]:
        """Raise if a frame is at fault; or with ``drop``, return those frames and a warning."""
        faults = {n: text for n, one in attitudes.items() if (text := self.fault(one, box))}
        if not faults:
            return [], None
        worst = max(faults, key=lambda n: abs(attitudes[n].roll))
        facts, them = f"{frames[worst].label} {faults[worst]}", "it"
        if others := [frames[n].label for n in faults if n != worst]:
            named = others[0] if len(others) == 1 else f"{len(others)} more frames"
            facts, them = f"{facts}. Also at fault: {named}", "them"
        if self.drop:
            return list(faults), f"{facts}. Going on without {them}."
        ways = []
        if all(text.startswith("is rotated") for text in faults.values()):
            limit = roll_limit_for(attitudes[worst].roll)
            ways += [f"max_rotation={limit:g}"] if limit else []
        if self._are_enough(offsets[[n for n in attitudes if n not in faults]]):
            ways.append('on_rotation="drop"')
        message = f"{facts}. Use MosaicCombiner, which takes any roll and scale"
        if ways:
            raise RotationError(f"{message}, or pass {' or '.join(ways)}.")
        if len(faults) == len(attitudes) - 1 > 1:
            raise RotationError(f"{message}. If the reference is the odd one out, choose another.")
        raise RotationError(f"{message}.")

    def _are_enough(self, offsets: NDArray[np.float64]) -> bool:
        """Whether frames at these offsets, which may be unknown, would make a superimage."""
        if len(offsets) < math.prod(self.subsample):
            return False
        if np.isnan(offsets).any():
            return True
        return bool(
            noise_amplification(offsets, self.subsample, np.ones(len(offsets))) <= DEGENERATE
        )

    def check_count(self, offsets: NDArray[np.float64]) -> None:
        """Raise if there are too few frames, whatever their offsets turn out to be."""
        if len(offsets) < math.prod(self.subsample):
            known, weights = np.nan_to_num(offsets), np.ones(len(offsets))
            raise DegenerateDitherError(explain_degeneracy(known, self.subsample, weights))

    def check_overlap(
        self, frames: Sequence[Frame], offsets: NDArray[np.float64], box: Box
    ) -> None:
        """Raise unless some of a box is in every frame whose offset is known."""
        if (n := self._farthest(frames, offsets, box)) is not None:
            raise no_overlap(frames[n].label, offsets[n], box)

    def distant_frames(
        self, frames: Sequence[Frame], offsets: NDArray[np.float64], box: Box
    ) -> list[int]:
        """Return the frames without which the rest have some of a box in common."""
        offsets, found = offsets.copy(), []
        while (n := self._farthest(frames, offsets, box)) is not None and offsets[n].any():
            found.append(n)
            offsets[n] = np.nan
        return found

    def _farthest(
        self, frames: Sequence[Frame], offsets: NDArray[np.float64], box: Box
    ) -> int | None:
        """Return the frame most to blame if those with known offsets share nothing of a box."""
        known = np.flatnonzero(~np.isnan(offsets[:, 0]))
        field = OffsetField.constant(np.clip(offsets[known], -_ABSURD, _ABSURD), box)
        if not common_box(
            box, field, [frames[n].data.shape for n in known.tolist()], self.subsample
        ).empty:
            return None
        return int(known[np.abs(offsets[known] / box.shape[::-1]).max(axis=1).argmax()])


def roll_limit_for(roll: float) -> float | None:
    """Return a round max_rotation that lets a roll in, unless that is too large to advise."""
    # A roll may come out a little larger in the pixels than in the headers.
    return next((limit for limit in _ROLL_LIMITS if limit > 1.2 * abs(roll)), None)


def no_overlap(label: str, offset: NDArray[np.float64], box: Box) -> RegistrationError:
    dx, dy = (f"{value:.1f}" if abs(value) < 1e9 else f"{value:.1e}" for value in offset)
    facts = (
        f"the frames have no common overlap: {label} is offset by ({dx}, {dy}) px, and the region "
        f"is {box.shape[1]} x {box.shape[0]} px."
    )
    # Ten frames away, the frame is more likely a stray than part of a mosaic.
    if np.abs(offset).max() > 10 * max(box.shape):
        return RegistrationError(f"{facts} Leave that frame out, or check its WCS or offsets.")
    return RegistrationError(
        f"{facts} Use MosaicCombiner for their union, or leave that frame out."
    )


def common_region(
    frames: Sequence[Frame], reference: int, box: Box, subsample: tuple[int, int]
) -> tuple[OffsetField, Box]:
    """Return the offsets of placed frames, and the part of a box that they all cover."""
    maps = [frame.pixel_map for frame in frames if frame.pixel_map is not None]
    shapes = [frame.data.shape for frame in frames]

    def offsets(pixels: NDArray[np.float64]) -> NDArray[np.float64]:
        places = maps[reference](pixels)
        found = [pixels if own is maps[reference] else own.locate(places) for own in maps]
        return np.stack(found, axis=-2) - pixels[..., None, :]

    field = OffsetField.constant(offsets(np.array(box.centre)), box)
    common = common_box(box, field, shapes, subsample)
    if not common.empty:
        x, y = nodes(common, min(own.spacing for own in maps))
        varying = OffsetField(x, y, offsets(np.stack(np.meshgrid(x, y), axis=-1)))
        if varying.varies:
            return varying, common_box(box, varying, shapes, subsample)
    return field, common
