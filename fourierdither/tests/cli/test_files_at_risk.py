"""What the commands must never lose, and what they must not leave behind."""

import gzip
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from fourierdither import FourierCombiner, read_frames, write_superimage
from fourierdither._io import atomic_path
from fourierdither._io.output import leftovers
from fourierdither._io.reading import open_frames
from fourierdither.datasets import simulate_field

from .helpers import assert_refused, listing, write_frames

QUICK = ["--offsets", "wcs", "--no-reject-outliers", "--scaling", "none", "--background", "none"]


@pytest.fixture(scope="module")
def small():
    return simulate_field(shape=48).frames


@pytest.fixture
def association(small):
    for n, frame in enumerate(small):
        fits.writeto(f"f{n}.fits", frame.data, frame.wcs.to_header())
        fits.writeto(f"f{n}.rms.fits", frame.uncertainty.array**0.5)
    members = [{"expname": f"f{n}.fits"} for n in range(len(small))]
    Path("a_asn.json").write_text(json.dumps({"products": [{"members": members}]}))
    Path("list").write_text("a_asn.json")


@pytest.mark.parametrize("victim", ["list", "a_asn.json", "f1.rms.fits"])
def test_nothing_that_was_read_is_replaced(cli, association, victim):
    before = Path(victim).read_bytes()
    words = ["combine", "@list", "--offsets", "wcs", "--overwrite"]
    for flag in ("-o", "--save-outliers"):
        assert_refused(cli(*words, flag, victim), "it is an input")
    image = FourierCombiner(read_frames("@list"), offsets="wcs").combine()
    with pytest.raises(FileExistsError, match="it is an input"):
        write_superimage(image, victim, overwrite=True)
    assert Path(victim).read_bytes() == before


@pytest.mark.parametrize("hits", ["hits.fits", "superimage_mask.fits"])
def test_a_second_run_leaves_out_what_the_first_wrote(cli, small, hits):
    write_frames(small, "f")
    words = ["combine", ".", "--offsets", "wcs", "--save-outliers", hits, "--overwrite"]
    assert cli(*words).status == 0
    first = fits.getdata("superimage.fits")
    again = cli(*words)
    assert (again.status, again.err) == (0, "")
    np.testing.assert_array_equal(fits.getdata("superimage.fits"), first)
    other = cli("combine", ".", *QUICK, "-o", "other.fits")
    assert (other.status, "superimage.fits, which is a superimage" in other.err) == (0, True)
    # Among results alone, each is a frame.
    words = ["mosaic", "other.fits", "superimage.fits", "-o", "other.fits", "--overwrite"]
    assert "it is an input" in cli(*words).err


def test_a_batch_does_not_take_an_earlier_release_for_finished(cli, small):
    words = ["batch", *write_frames(small, "f"), "-o", "out", *QUICK]
    assert cli(*words).status == 0
    fits.setval(next(Path("out").glob("*.fits")), "FDFORMAT", value=1)
    run = cli(*words)
    assert (run.status, "made by an earlier release" in run.out) == (1, True)


def test_a_vanished_input_is_named_and_the_output_is_not_blamed(cli, small):
    frame = read_frames(write_frames(small, "f"))[0]
    (lazy,) = open_frames("f0.fits")
    with (
        pytest.raises(OSError, match=r"^cannot read .*f0\.fits"),
        atomic_path("m", overwrite=False),
    ):
        Path("f0.fits").unlink()
        np.testing.assert_array_equal(lazy.data[:, :], frame.data)


def test_mixed_units_get_one_line(cli, small):
    files = [*write_frames(small[:2], "a", BUNIT="adu"), *write_frames(small[2:], "b")]
    assert_refused(cli("mosaic", *files), "has the unit", "--unit adu")


def test_a_file_that_would_unpack_beyond_the_memory_is_refused_by_its_header(cli):
    header = fits.PrimaryHDU(np.zeros((1, 1), "f8")).header
    header["NAXIS1"] = header["NAXIS2"] = 10**7
    Path("a.fits.gz").write_bytes(gzip.compress(header.tostring().encode() + bytes(2880)))
    assert_refused(cli("mosaic", "a.fits.gz"), "a.fits.gz unpacks to at least 800000.0 GB")


@pytest.mark.skipif(sys.platform == "win32", reason="uses flock")
def test_the_next_run_removes_what_a_killed_one_left_but_not_what_a_live_one_writes():
    code = (
        "import os, pathlib, runpy, sys\n"
        "with runpy.run_path(sys.argv[1])['partial_stem'](pathlib.Path('a.fits')) as stem:\n"
        "    stem.with_suffix('.fits').touch(); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", code, leftovers.__file__], timeout=60)
    assert len(listing()) == 2
    for name, age in ((".partial-0123456789ab.fits", 1e6), (".partial-ba9876543210.fits", 0)):
        Path(name).touch()
        os.utime(name, (time.time() - age,) * 2)
    with atomic_path("b.fits", overwrite=False) as slow:
        slow.touch()
        with atomic_path("c.fits", overwrite=False) as quick:
            quick.touch()
    assert listing() == [".partial-ba9876543210.fits", "b.fits", "c.fits"]


def test_monochrome_frames_that_kept_a_bayer_card_give_one_image(cli, small):
    files = write_frames(small, "f", BAYERPAT="RGGB")
    for command in ("combine", "mosaic"):
        run = cli(command, *files, *QUICK, "-o", f"{command}.fits")
        assert (run.status, "taken to be monochrome" in run.err) == (0, True)
        assert Path(f"{command}.fits").exists()
