"""What is known about each instrument's files. To support another, add a row."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from ..._nddata.exposures import Meta
from ..._nddata.headers import header_value


@dataclass(frozen=True)
class Companions:
    """The name endings of the files that hold a frame's errors and flags, the best first."""

    errors: tuple[str, ...]
    flags: tuple[str, ...]


@dataclass(frozen=True)
class Instrument:
    """How to read the files whose headers have the cards in ``identity``."""

    identity: Mapping[str, str]
    """Keywords, and a regular expression for the value of each in capitals."""
    good_flags: int = 0
    """The data-quality bits that leave a pixel usable; ``~bits`` for all but some."""
    unit: str = "adu"
    """The unit of files without BUNIT."""
    has_flags: bool = True
    """Whether calibrated files always come with flags, so that their absence is worth a warning."""
    companions: Mapping[str, Companions] = field(default_factory=dict)
    """By the ending of the frame's own name."""
    gain_key: str = "EGAIN"
    """The card with electrons per count. GAIN will not do: many cameras put a setting there."""
    true_gains: Mapping[float, float] = field(default_factory=dict)
    """For values of that card that only name a setting."""
    read_noises: Mapping[float, float] = field(default_factory=dict)
    """In electrons, by the value of that card, if the pipeline's errors are just sqrt(SCI)."""
    planes_are_chips: bool = False
    images_are: Literal["chips", "repeats", "reads"] = "chips"
    """What several SCI extensions are. Reads are those of one ramp, the last one first."""
    chip_keys: tuple[str, ...] = ("CCDCHIP", "CCDID", "CCD_ID", "CCDNUM", "DET-ID")
    """The cards that tell the chips of this camera apart."""
    exposure_keys: tuple[str, ...] = ("EXPNUM", "EXPID", "MJD-OBS", "DATE-OBS", "TIME-OBS")
    """The cards that its chips share if they were exposed together, but come in a file each."""
    distorted: bool = False
    """Whether distortion changes the offsets over a chip, so that a linear WCS misleads."""
    noise_floor_key: str | None = None
    """The card with the read noise, if the pipeline writes an error of zero for negative pixels."""
    shadow: tuple[int, int] | None = None
    """The side of a whole chip, and how many of its first rows and columns the optics shade."""
    duration_keys: tuple[str, ...] = ()
    """In files that have no EXPTIME, the cards whose product is the exposure."""
    duration_unit: float = 1.0
    """The seconds in one unit of that product."""
    is_duration_raw: bool = False
    """Whether it holds only for integer pixels: reductions divide by it, and keep the cards."""


# Hubble's pipeline also accepts 256 on CCDs, but a saturated pixel is no linear measurement.
_HOT_OR_WARM = 16 | 64

# All but DO_NOT_USE and NON_SCIENCE, as in the pipeline's resampling.
_JWST = Instrument(
    {"TELESCOP": "JWST"},
    good_flags=~(1 | 512),
    unit="DN / s",
    chip_keys=("DETECTOR",),
    # Not the time: the detectors' clocks differ by a fraction of a second.
    exposure_keys=("PROGRAM", "OBSERVTN", "VISIT", "VISITGRP", "SEQ_ID", "ACT_ID", "EXPOSURE"),
    distorted=True,
)
_IRAC = Instrument(
    {"INSTRUME": "IRAC"},
    good_flags=~32520,  # the fatal pattern for mosaics: bits 3 and 8 to 14
    unit="MJy / sr",
    has_flags=False,
    companions={
        "bcd": Companions(("bunc",), ("bimsk", "bdmsk")),
        "cbcd": Companions(("cbunc", "bunc"), ("bimsk", "bdmsk")),
    },
)

INSTRUMENTS = (
    # Drizzlepac's mosaics accept no flag on the SBC, and no hot pixel on the HRC.
    Instrument({"INSTRUME": "ACS", "DETECTOR": "SBC"}, 0, "electron", distorted=True),
    Instrument({"INSTRUME": "ACS", "DETECTOR": "HRC"}, 64, "electron", distorted=True),
    Instrument({"INSTRUME": "ACS"}, _HOT_OR_WARM, "electron", distorted=True),
    Instrument(
        {"INSTRUME": "WFC3", "DETECTOR": "IR"},
        # Hot, under a blob, and a hit that the fit up the ramp has already left out.
        good_flags=16 | 512 | 8192,
        unit="electron / s",
        images_are="reads",
        distorted=True,
    ),
    Instrument({"INSTRUME": "WFC3"}, _HOT_OR_WARM, "electron", distorted=True),
    Instrument(
        {"INSTRUME": "WFPC2"},
        good_flags=1024,  # a repaired warm pixel
        unit="count",
        has_flags=False,
        companions={f"c0{form}": Companions((), (f"c1{form}",)) for form in "mfh"},
        gain_key="ATODGAIN",
        true_gains={15: 14},
        read_noises={7: 5.3, 14: 7.5, 15: 7.5},  # the means of drizzlepac's for the four chips
        planes_are_chips=True,
        shadow=(800, 55),  # of the pyramid mirror; drizzlepac's edges lie between 22 and 55
        chip_keys=("DETECTOR",),
        distorted=True,
    ),
    # On a source, and signal in the zeroth read: both mark stars, not faults.
    Instrument(
        {"INSTRUME": "NICMOS"}, 1024 | 2048, "count / s", gain_key="ADCGAIN", images_are="reads"
    ),
    # A small blemish: the one flag that the files' SDQFLAGS do not call serious.
    Instrument({"INSTRUME": "STIS"}, 1024, "count", gain_key="ATODGAIN", images_are="repeats"),
    _JWST,
    replace(_JWST, identity={"INSTRUME": "MIRI|NIRCAM|NIRISS"}),
    Instrument(
        {"TELESCOP": "ROMAN"},
        good_flags=~1,  # all but DO_NOT_USE, as in the pipeline
        unit="DN / s",
        chip_keys=("DETECTOR",),
        exposure_keys=("OBS_ID", "EXPOSURE"),
    ),
    _IRAC,
    replace(
        _IRAC,
        identity={"INSTRUME": "MIPS"},
        companions={
            "bcd": Companions(("bunc",), ("bbmsk",)),
            "ebcd": Companions(("ebunc", "bunc"), ("bbmsk",)),
        },
    ),
    Instrument(
        {"TELESCOP": "(NEO)?WISE"},
        # What the unWISE coadds mask: bad, saturated and transient pixels, and cosmic rays.
        good_flags=~sum(1 << bit for bit in (*range(8), *range(9, 20), 21, 26, 27, 28)),
        unit="DN",
        has_flags=False,
        companions={
            "int-1b": Companions(("unc-1b",), ("msk-1b",)),
            "int-3": Companions(("unc-3",), ()),
        },
    ),
    Instrument(
        {"INSTRUME": "ZTF.*"},
        good_flags=2 | 2048,  # both mark detected sources
        unit="DN",
        has_flags=False,
        companions={"sciimg": Companions((), ("mskimg",))},
        gain_key="GAIN",
        chip_keys=("CCDID", "QID"),
    ),
    # For these two the flags are those of a cadence, and lightkurve's defaults leave it out:
    # manoeuvres, safe modes, momentum dumps, exclusions by hand, and faults of the detector.
    Instrument({"TELESCOP": "KEPLER"}, ~(47 | 256 | 16384 | 65536 | 1048576), has_flags=False),
    Instrument(
        {"TELESCOP": "TESS"},
        ~(47 | 16 | 128 | 512 | 16384),
        has_flags=False,
        chip_keys=("CAMERA", "CCD"),
        duration_keys=("EXPOSURE",),
        duration_unit=86400.0,
    ),
    Instrument(
        {"INSTRU": "LOR"}, unit="DN", has_flags=False, gain_key="CCDGAIN", noise_floor_key="RDNOISE"
    ),
    # All but INVALID, which sums up the faults. Other bits mark every star and galaxy.
    Instrument(
        {"TELESCOP": "EUCLID"}, ~1, has_flags=False, chip_keys=("CCDID", "QUADID", "DET_ID")
    ),
    Instrument(
        {"INSTRUME": "UVOT.*"}, has_flags=False, images_are="repeats", duration_keys=("EXPOSURE",)
    ),
    Instrument(
        {"CURRINST": "NIRC2"},
        has_flags=False,
        duration_keys=("ITIME", "COADDS"),
        is_duration_raw=True,
    ),
    Instrument({}, has_flags=False),
)

COMPANION_ENDINGS = frozenset(
    ending
    for instrument in INSTRUMENTS
    for companions in instrument.companions.values()
    for ending in (*companions.errors, *companions.flags)
)


def identify(header: Meta) -> Instrument:
    """Return the first instrument that a header matches; the last matches any."""
    return next(
        instrument
        for instrument in INSTRUMENTS
        if all(
            re.fullmatch(value, str(header_value(header, key, "")).strip().upper())
            for key, value in instrument.identity.items()
        )
    )
