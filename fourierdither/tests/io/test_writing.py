"""The output file: what comes back from it, and what it never replaces."""

import shutil
import subprocess
import tracemalloc
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither import read_frames, write_superimage
from fourierdither._io import atomic_path, check_output
from fourierdither._nddata.superimage import input_names

from ..test_superimage import FRAME, superimage_of
from ..wcs_examples import KINDS, example_wcs, largest_error
from .files import plain


def superimage(kind="SIP", meta=None, **recipe):
    return superimage_of(NDData(FRAME, unit="electron", wcs=example_wcs(kind), meta=meta), **recipe)


def assert_verified(path):
    if shutil.which("fitsverify") is None:
        pytest.skip("fitsverify is not installed")
    report = subprocess.run(["fitsverify", path], capture_output=True, text=True, check=False)
    assert " 0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(tmp_path, kind):
    written = superimage(kind, subsample=(3, 2), origin=(7, 11), shape=(500, 520))
    write_superimage(written, tmp_path / "s.fits")
    ours, astropys = read_frames(tmp_path)[0], CCDData.read(tmp_path / "s.fits")
    for back, limit in ((ours, 1e-5), (astropys, 0.01 if kind == "tables" else 1e-5)):
        assert_array_equal(back.data, written.data)
        assert_array_equal(back.mask, written.mask)
        assert_array_equal(back.uncertainty.array, written.uncertainty.array)
        assert isinstance(back.uncertainty, VarianceUncertainty)
        assert (back.unit, back.meta["FDORIGX"]) == (u.electron, 7)
        assert largest_error(back.wcs, back.shape, example_wcs(kind), (3, 2), (7, 11)) < limit
    assert_verified(tmp_path / "s.fits")


def test_astropy_reads_the_exact_wcs(tmp_path):
    written = superimage("tables")
    write_superimage(written, tmp_path / "s.fits")
    with fits.open(tmp_path / "s.fits") as hdus:
        exact = WCS(hdus["EXACTWCS"].header, hdus)
    assert largest_error(exact, written.shape, written.wcs) < 1e-5


def test_the_stated_error_of_the_polynomial_holds(tmp_path):
    written = superimage("tables", shape=(400, 600))
    write_superimage(written, tmp_path / "s.fits")
    back = CCDData.read(tmp_path / "s.fits")
    error = largest_error(back.wcs, back.shape, written.wcs)
    assert error == pytest.approx(back.meta["FDSIPERR"], rel=0.3)


def test_real_lookup_tables(real_data, tmp_path):
    (frame,) = read_frames(real_data / "hst_uvis_box" / "idsj02axq_flc.fits")
    write_superimage(superimage_of(frame, shape=(1024, 1026)), tmp_path / "s.fits")
    for back, limit in (
        (read_frames(tmp_path)[0], 1e-5),
        (CCDData.read(tmp_path / "s.fits"), 0.02),
    ):
        assert largest_error(back.wcs, back.shape, frame.wcs, (2, 2)) < limit
    assert_verified(tmp_path / "s.fits")


def test_a_wcs_solved_anew_overrules_the_exact_one(tmp_path):
    write_superimage(superimage("tables"), tmp_path / "s.fits")
    fits.setval(tmp_path / "s.fits", "CRVAL2", value=10.0)
    assert read_frames(tmp_path)[0].wcs.wcs.crval[1] == 10


@pytest.mark.parametrize("kind", ["TPV", "tables"])
def test_slice(tmp_path, kind):
    whole = superimage(kind)
    write_superimage(whole[10:40, 25:], tmp_path / "s.fits.gz")
    (back,) = read_frames(tmp_path)
    assert_array_equal(back.data, whole.data[10:40, 25:])
    assert largest_error(back.wcs, back.shape, example_wcs(kind), (2, 2), (12.5, 5)) < 1e-5
    assert "FDORIGX" not in back.meta
    assert "FDORIGX" in whole.meta


def test_any_ccddata(tmp_path):
    errors = StdDevUncertainty(np.full((3, 4), 5.0), unit="mJy")
    write_superimage(CCDData(np.ones((3, 4)), unit="Jy", uncertainty=errors), tmp_path / "a.fits")
    assert_allclose(CCDData.read(tmp_path / "a.fits").uncertainty.array, 0.005)
    write_superimage(superimage_of(NDData(FRAME)), tmp_path / "b.fits")
    assert (
        CCDData.read(tmp_path / "b.fits").unit == u.one == read_frames(tmp_path / "b.fits")[0].unit
    )


def test_odd_names_and_cards_make_a_valid_file(tmp_path):
    names = ["nuit d'été\n" + "星" * 30 + ".fits", "a: 1"]
    meta = {"OBJECT": 31, "EQUINOX": "J2000", "DATE-OBS": "3 May 2020", "DATE-END": "2020-02-31"}
    meta |= {"MJD-OBS": "?", "flat": np.ones(99), "seeing": np.nan, "a long key": 1, "x.y": 2}
    write_superimage(superimage(meta=meta, names=names), tmp_path / "s.fits")
    header = fits.getheader(tmp_path / "s.fits")
    assert input_names(header) == names
    assert "DATE-OBS = 3 May 2020" in header["COMMENT"]
    assert_verified(tmp_path / "s.fits")


@pytest.mark.parametrize("date", ["2018-06-01", "2018-06-01T22:10:03.5", "19/05/94"])
def test_plain_read_has_no_remarks(tmp_path, date):
    write_superimage(superimage(meta={"DATE-OBS": date}), tmp_path / "s.fits")
    with warnings.catch_warnings(action="error"):
        CCDData.read(tmp_path / "s.fits")


def test_overwrite(tmp_path):
    path = tmp_path / "s.fits"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        write_superimage(superimage(), path)
    assert path.read_text() == "precious"
    write_superimage(superimage(), path, overwrite=True)
    assert [*tmp_path.iterdir()] == [path]
    assert fits.getval(path, "FDFORMAT") == 3


def test_inputs_are_never_replaced(tmp_path):
    real = plain(tmp_path / "store" / "123.fits")
    (tmp_path / "u1_c0m.fits").symlink_to(plain(tmp_path / "store" / "4.fits", INSTRUME="WFPC2"))
    flags = plain(tmp_path / "u1_c1m.fits")
    read_frames(tmp_path / "u1_c0m.fits")
    result = superimage(names=["u1_c0m.fits", "123.fits[SCI,1]"])
    for path in (tmp_path / "u1_c0m.fits", tmp_path / "store" / "4.fits", flags, real):
        before = path.read_bytes()
        with pytest.raises(FileExistsError, match="it is an input"):
            write_superimage(result, path, overwrite=True)
        assert path.read_bytes() == before


def test_check_output(tmp_path):
    frame = plain(tmp_path / "a.fits")
    (tmp_path / "link.fits").hardlink_to(frame)
    for path, message in [
        (tmp_path / "link.fits", "it is an input"),
        (tmp_path, "it is a folder"),
        (tmp_path / "gone" / "s.fits", "there is no folder"),
        (frame / "s.fits", "there is no folder"),
        (tmp_path / ("x" * 300), "cannot write"),
    ]:
        with pytest.raises(OSError, match=message):
            check_output(path, overwrite=True, inputs=[tmp_path / "gone.fits", frame])


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_things_as_they_were(tmp_path, failure):
    path = tmp_path / "s.fits"
    path.write_text("precious")
    with pytest.raises(type(failure)), atomic_path(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise failure
    assert [*tmp_path.iterdir()] == [path]
    assert path.read_text() == "precious"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "s.fits"
    with pytest.raises(FileExistsError), atomic_path(path, overwrite=False) as temporary:
        temporary.write_text("ours")
        path.write_text("theirs")
    assert [*tmp_path.iterdir()] == [path]
    assert path.read_text() == "theirs"


@pytest.mark.parametrize("suffix", ["fits", "fits.gz", "fits.bz2", "fits.fz"])
@pytest.mark.parametrize("kind", ["SIP", "tables"])
def test_maps_and_compression(tmp_path, suffix, kind):
    written, path = superimage(kind), tmp_path / f"s.{suffix}"
    written.data[2, 3:5] = np.nan, 1e-30
    seconds = np.random.default_rng(0).random(written.shape)
    maps = {"exposure": seconds, "LEAKAGE": seconds.astype("f4"), "ERR": seconds * u.mJy}
    write_superimage(written, path, maps=maps)
    (ours,) = read_frames(path, hdu="all")
    for back in (ours, CCDData.read(path, hdu=int(suffix.endswith("fz")))):
        assert_array_equal(back.data, written.data)
        assert_array_equal(back.uncertainty.array, written.uncertainty.array)
        assert_array_equal(back.mask[3:], written.mask[3:])
    assert largest_error(ours.wcs, ours.shape, written.wcs) < 1e-5
    with fits.open(path) as hdus:
        assert isinstance(hdus["MASK"], fits.CompImageHDU) == suffix.endswith("fz")
        assert "FDFORMAT" in hdus[0].header
        assert_array_equal(hdus["EXPOSURE"].data, seconds)
        assert (hdus["EXPOSURE"].header["BUNIT"], hdus["ERR"].header["BUNIT"]) == ("s", "mJy")
        assert largest_error(WCS(hdus["LEAKAGE"].header), ours.shape, written.wcs) < 0.01
    if not suffix.endswith("bz2"):
        assert_verified(path)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [("mask", None, "uses that name"), ("é", None, "letters"), ("A", (2, 2), "image's shape")],
)
def test_unusable_maps(tmp_path, name, shape, message):
    written = superimage()
    with pytest.raises(ValueError, match=message):
        write_superimage(written, tmp_path / "s.fits", maps={name: np.ones(shape or written.shape)})
    assert not any(tmp_path.iterdir())


def test_gzip_records_the_final_name(tmp_path):
    write_superimage(superimage(), tmp_path / "s.fits.gz")
    assert (tmp_path / "s.fits.gz").read_bytes()[10:17] == b"s.fits\0"


def test_large_arrays_are_not_copied(tmp_path):
    data = np.broadcast_to(np.arange(4096, dtype="f4"), (2048, 4096))
    image = CCDData(data, unit="adu", mask=np.broadcast_to(False, data.shape))
    image.uncertainty = VarianceUncertainty(data, copy=False)
    tracemalloc.start()
    write_superimage(image, tmp_path / "s.fits", maps={"EXPOSURE": data})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 5
    assert_array_equal(fits.getdata(tmp_path / "s.fits", "EXPOSURE")[-1], data[-1])
