"""A message is short and in the shell's words, and each way out that it offers works."""

import re
from pathlib import Path

import numpy as np
import pytest

from fourierdither.datasets import simulate_field

from .helpers import through_colour_filters, write_frames

BOX = [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)]
WAY_OUT = re.compile(
    r"'fourierdither mosaic'|--[a-z-]+(?: (?:[\d.]*\d|none|xcorr|local|adu|drop|TABLE))*"
)


def frames_at(offsets):
    return simulate_field(shape=64, offsets=offsets, seed=3).frames


def rolled(degrees):
    frames = frames_at([*BOX, (1.5, 1)])
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    frames[4].wcs.wcs.cd = frames[4].wcs.wcs.cd @ [[cos, -sin], [sin, cos]]
    return write_frames(frames, "a")


def one_frame_lacks(what):
    frames = frames_at(BOX)
    if what == "wcs":
        frames[2].wcs = None
    else:
        del frames[2].meta[what]
    return write_frames(frames, "a")


def two_detectors():
    frames, cards = frames_at(BOX), {"TELESCOP": "JWST", "INSTRUME": "NIRCAM"}
    first = write_frames(frames[:2], "a", **cards, DETECTOR="NRCA1")
    return first + write_frames(frames[2:], "b", **cards, DETECTOR="NRCA2")


def output_exists():
    Path("out.fits").touch()
    return write_frames(frames_at(BOX), "a")


SETS = {
    "one frame": lambda: write_frames(frames_at(BOX[:1]), "a"),
    "a line": lambda: write_frames(frames_at([(0, 0), (1 / 3, 1 / 3), (2 / 3, 2 / 3)]), "a"),
    "whole pixels": lambda: write_frames(frames_at([(0, 0), (1, 2), (3, 1), (2, 2)]), "a"),
    "bunched": lambda: write_frames(frames_at(np.divide(BOX, 5)), "a"),
    "no overlap": lambda: write_frames(frames_at([*BOX, (70, 0)]), "a"),
    "small roll": lambda: rolled(0.015),
    "large roll": lambda: rolled(30),
    "no wcs": lambda: one_frame_lacks("wcs"),
    "no exposure time": lambda: one_frame_lacks("EXPTIME"),
    "unknown unit": lambda: write_frames(frames_at(BOX), "a", BUNIT="furlongs"),
    "colour": lambda: write_frames(
        through_colour_filters(frames_at(BOX[:1])), "a", BAYERPAT="RGGB"
    ),
    "two detectors": two_detectors,
    "output exists": output_exists,
}


@pytest.mark.parametrize("kind", SETS)
def test_every_way_out_of_the_first_message_works(cli, kind):
    words = [*SETS[kind](), "--offsets", "wcs", "--no-reject-outliers", "-o"]
    message = cli("combine", *words, "out.fits").err.splitlines()[0]
    assert len(message) <= 280
    assert not re.search(r"\w=|\w\(\)|Combiner|\b0\.0%", message)
    facts, _, advice = message.partition(". ")
    ways = WAY_OUT.findall(advice)
    np.savetxt("TABLE", BOX, header="dx dy", comments="")
    assert ways, message
    for n, way in enumerate(ways):
        command, *flags = ["mosaic"] if "mosaic" in way else ["combine", *way.split()]
        run = cli(command, *words, "out.fits" if "--overwrite" in flags else f"{n}.fits", *flags)
        assert run.status == 0, (way, run.err)
        assert way == "--on-rotation drop" or facts.partition(": ")[2] not in run.err


def test_batch_names_its_own_flag_for_a_mosaic(cli):
    run = cli("batch", *SETS["one frame"](), "-o", "out", "--offsets", "wcs")
    assert "Use batch --mosaic" in run.out


def test_a_good_run_on_real_frames_prints_no_warning(cli, real_data):
    run = cli("mosaic", real_data / "hst_ir_line")
    assert (run.status, run.err) == (0, "")
