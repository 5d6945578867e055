"""What an image extension holds, as far as its name tells."""

from __future__ import annotations

import re
from enum import Enum
from typing import NamedTuple


class Role(Enum):
    """What an image is. The value lists the words that say so."""

    SCIENCE = "SCI SCIENCE"
    DEVIATION = "ERR ERRS ERROR ERRORS UNC UNCERT UNCERTAINTY SIGMA STD STDDEV RMS NOISE"
    VARIANCE = "VAR VARIANCE"
    INVERSE_VARIANCE = "IVAR INVVAR IVM"
    WEIGHT = "WEIGHT WEIGHTS WHT WGT WTMAP"
    FLAGS = "DQ MASK MSK BPM QUALITY QUAL DQMASK BADPIX FLG"
    # Some pipelines mark stars or their own steps there, so these mask only on request.
    STATUS = "FLAG FLAGS"
    OTHER = (
        "WCSDVARR D2IMARR EXACTWCS PSFIMAGE PSF CTX CON CONTEXT AREA SAMP TIME APERTURE EXPOSURE "
        "EXP EXPMAP COV COVERAGE LEAKAGE SEG SEGM SEGMAP SEGMENTATION BKG BACKGROUND SKY ZODI "
        "FLAT DARK BIAS MODEL RESIDUAL THUMBNAIL PREVIEW OVERSCAN REFOUT ZEROFRAME WAVELENGTH"
    )
    UNKNOWN = ""


ERRORS = (Role.DEVIATION, Role.VARIANCE, Role.INVERSE_VARIANCE)

_ROLES = {word: role for role in Role for word in role.value.split()}
# Words that say nothing of which image is meant, as in "LORRI Quality flag image".
_FILLERS = {
    *("IMAGE", "IMG", "MAP", "ARRAY", "DATA", "FLUX", "PIXEL", "PRIMARY", "CAL"),
    *("LORRI", "MVIC"),
}
_CHIP_WORD = re.compile(r".*\d.*|CCD|CHIP|DET|DETECTOR|AMP|IM|COMPRESSED|LEFT|RIGHT")


class Meaning(NamedTuple):
    """A name's role, and its other words, which say whose errors or flags it names."""

    role: Role
    owner: tuple[str, ...]

    @property
    def names_a_chip(self) -> bool:
        """Whether a name without a role is one that cameras give their images."""
        return not self.owner or any(map(_CHIP_WORD.fullmatch, self.owner))


def meaning(name: str) -> Meaning:
    """Interpret a name in capitals, such as ``ERR``, ``CCD1.SCI`` or ``VAR_POISSON``."""
    words = [word for word in re.findall(r"[A-Z0-9]+", name) if word not in _FILLERS]
    found = {_ROLES.get(word) for word in words}
    # SCI_ERR is errors, and so is SKY_RMS, though not the image's.
    order = (*ERRORS, Role.WEIGHT, Role.FLAGS, Role.STATUS, Role.OTHER, Role.SCIENCE)
    role = next((role for role in order if role in found), Role.UNKNOWN)
    implied = (role, Role.SCIENCE, Role.STATUS)
    return Meaning(role, tuple(word for word in words if _ROLES.get(word) not in implied))
