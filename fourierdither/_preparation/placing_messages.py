"""What the user is told about the places of the frames: the warnings, and the refusals."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .._core.errors import Rank, RegistrationError, some
from .._core.frame import Frame
from .._registration.tie import FEWEST_STARS

Remark = tuple[str, Rank]


@dataclass(frozen=True)
class PlacingMessages:
    """Words each finding about some input frames, which are given by their numbers."""

    frames: Sequence[Frame]
    is_exact: bool
    """Whether the frames are for the exact method, and not for a mosaic."""

    def without_wcs(self, numbers: Sequence[int]) -> RegistrationError:
        return RegistrationError(
            "offsets from the WCS need a celestial WCS in every frame, and these have none: "
            f'{self._names(numbers)}. Pass offsets="xcorr", or give the offsets.'
        )

    def lost_reference(self, reference: int, other: int) -> RegistrationError:
        way = "Use MosaicCombiner with" if self.is_exact else "Pass"
        return RegistrationError(
            f"no offset can be measured for {self._names([reference])}, the reference: it shares "
            f"no sources with the other frames. {way} reference={other}, or leave it out."
        )

    def refused(self, lost: Sequence[int], *, has_wcs: bool, others: int) -> RegistrationError:
        """Return the exact method's refusal of frames that could not be placed."""
        them = "it" if len(lost) == 1 else "them"
        way = 'Pass offsets="wcs"' if has_wcs else "Give the offsets"
        if others > 1 and not has_wcs:
            way = f"Use MosaicCombiner, which goes on without {them}. Or give the offsets"
        return RegistrationError(f"{self._lost(lost)} {way}, or leave {them} out.")

    def left_out(self, lost: Sequence[int]) -> Remark:
        them = "it" if len(lost) == 1 else "them"
        way = f"Going on without {them}; give the offsets to use {them}."
        return f"{self._lost(lost)} {way}", Rank.HANDLED

    def unchecked(self, numbers: Sequence[int], *, follows_track: bool) -> Remark:
        kept = 'WCS are kept. Pass offsets="wcs" if the headers can be trusted.'
        if follows_track:
            kept = "target's stated track are kept. To check them, give its position and size."
        facts = f"the pixels say too little to check the offsets of {self._names(numbers)}"
        return f"{facts}, so those of the {kept}", Rank.DOUBT

    def unmoved(self, numbers: Sequence[int]) -> Remark:
        return (
            f"the scene seems hardly to have moved in {self._names(numbers)}, but what was matched "
            "may be a pattern of the detector. If the telescope did move, give the offsets.",
            Rank.DOUBT,
        )

    def uncertain(self, number: int, error: float, *, in_use: bool) -> Remark:
        facts = f"the pixels fix the offset of {self._names([number])} only to {error:.3f} px"
        if not in_use:
            return f"{facts}. They agree with the headers, which are kept.", Rank.NOTE
        way = "Give the offsets, or measure where there are brighter sources"
        return f"{facts}, which blurs the stars. {way}.", Rank.DOUBT

    def undistorted(self, numbers: Sequence[int]) -> Remark:
        return (
            "the reference's WCS is distorted, but these have no WCS and another shape: "
            f"{self._names(numbers)}. Give them a WCS with their distortion; its pointing need not "
            "be right.",
            Rank.DOUBT,
        )

    def tracked(self, number: int, *, by_wcs: bool, is_followed: bool) -> Remark:
        rest = "the headers do not say where it was. To follow it, give its position and a size."
        if by_wcs:
            rest = 'the WCS follows the stars, which smears it. Pass offsets="auto" to follow it.'
        elif is_followed:
            rest = 'the frames are aligned on it. Pass offsets="wcs" to align them on the stars.'
        facts = f"the telescope tracked a moving target in {self._names([number])}"
        return f"{facts}, and {rest}", Rank.NOTE if is_followed else Rank.CAUSE

    def too_few_stars(self, matched: int, listed: int, detected: int) -> RegistrationError:
        verdict = (
            f"at least {FEWEST_STARS} must" if matched < FEWEST_STARS else "chance explains that"
        )
        return RegistrationError(
            f"too few stars match to align the frames: {matched} of the {listed} reference stars "
            f"were found among the frames' {detected} sources, and {verdict}. Check that align_to "
            "is of this field, and holds stars that the frames show."
        )

    def loose_tie(self, count: int, error: float) -> Remark:
        return (
            f"the {count} reference stars fix the corners of the field only to {error:.1f} px. "
            "Give align_to more stars, spread over the field.",
            Rank.DOUBT,
        )

    def untied(self, numbers: Sequence[int]) -> Remark:
        return (
            f"too few reference stars were found in {self._names(numbers)}, and none are shared "
            "with the other frames. Their headers get the same correction as the reference's.",
            Rank.DOUBT,
        )

    def _lost(self, numbers: Sequence[int]) -> str:
        return (
            f"no offset can be measured for {self._names(numbers)}: too few sources are shared "
            "with the other frames."
        )

    def _names(self, numbers: Iterable[int]) -> str:
        return some(self.frames[n].label for n in numbers)
