"""Ordinary files in unusual forms, and files that must be refused."""

import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither import FourierDitherWarning, read_frames
from fourierdither._io import open_frame, reading
from fourierdither._nddata.headers import exposure_time, frame_name

from ..wcs_examples import CARDS, example_wcs, largest_error
from .files import SHAPE, image, imset, pixels, plain, with_raw_cards, write


@pytest.mark.parametrize(
    "name", ["a.fit", "A.FTS", "a.fits.gz", "a.fits.bz2", "nuit d'été [1]/a b%20.fits"]
)
def test_names_and_compression(tmp_path, name):
    data = pixels()
    path = write(tmp_path / name, data=data)
    for source in (path, str(path), path.parent):
        (frame,) = read_frames(source)
        assert_array_equal(frame.data, data)
        assert frame_name(frame.meta) == path.name


def test_tile_compression(tmp_path):
    data = (pixels() * 400).astype("u2")
    write(tmp_path / "a.fits.fz", fits.CompImageHDU(data, fits.Header(CARDS["CD"])))
    (frame,) = read_frames(tmp_path)
    assert_array_equal(frame.data, data)
    assert largest_error(frame.wcs, SHAPE, example_wcs("CD")) < 1e-6


def test_unsigned_integers(tmp_path):
    data = np.full(SHAPE, 65000, "u2")
    data[0, :2] = 65535, 0
    (frame,) = read_frames(write(tmp_path / "a.fits", data=data, BLANK=-32768))
    assert frame.dtype == "f4"
    assert_array_equal(frame.data[1:], data[1:])
    assert np.argwhere(frame.mask).tolist() == [[0, 0], [0, 1]]
    assert not {"BZERO", "BLANK"} & set(frame.meta)


@pytest.mark.parametrize("mapped", [False, True])
def test_scaled_integers_and_mapped_files(tmp_path, monkeypatch, mapped):
    monkeypatch.setattr(open_frame, "_SMALLEST_MAPPED", 0 if mapped else 2**30)
    data = pixels()
    scaled = fits.PrimaryHDU(data.copy())
    scaled.scale("int16", bscale=0.01, bzero=100)
    scaled.writeto(tmp_path / "a.fits")
    before = write(tmp_path / "b.fits", data=data).read_bytes()
    first, second = read_frames(tmp_path)
    assert_allclose(first.data, data, atol=0.006)
    assert_array_equal(second.data, data)
    second.data[:] = 0
    assert (tmp_path / "b.fits").read_bytes() == before


def test_an_hdulist_is_not_shared_or_changed():
    hdus = fits.HDUList([fits.PrimaryHDU(), *imset()])
    before = hdus[1].data.copy(), hdus[1].header.tostring()
    read_frames(hdus)[0].data[:] = 0
    assert_array_equal(hdus[1].data, before[0])
    assert hdus[1].header.tostring() == before[1]


def test_axes_of_one_are_dropped(tmp_path):
    path = write(tmp_path / "a.fits", data=pixels((1, 1, *SHAPE)), CTYPE3="FREQ", **CARDS["PC"])
    (frame,) = read_frames(path)
    assert (frame.shape, frame.wcs.naxis) == (SHAPE, 2)


def test_planes_that_are_not_exposures(tmp_path):
    with pytest.raises(ValueError, match="differ in WAVE"):
        read_frames(write(tmp_path / "a.fits", data=pixels((5, *SHAPE)), CTYPE3="WAVE"))
    with pytest.warns(FourierDitherWarning, match="colours"):
        read_frames(write(tmp_path / "b.fits", data=pixels((3, *SHAPE))))
    with pytest.warns(FourierDitherWarning, match="BAYERPAT"):
        read_frames(plain(tmp_path / "c.fits", BAYERPAT="RGGB"))


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        *[(text, "electron/s") for text in ("e-/s", "ELECTRONS/SEC", "electron s-1", "e/s/pixel")],
        *[(text, "MJy/sr") for text in ("MJY/SR", "MJy sr-1", "MJy/Sr", "Mjy/sr")],
        *[(text, "adu") for text in ("ADU", "ADUs", "adu/pixel", "", "UNITLESS")],
        ("DN/S", "DN/s"),
        ("Data Value", "DN"),
        ("COUNTS", "count"),
        ("Counts per second", "count/s"),
        ("mJy/beam", "mJy/beam"),
        ("JY/PIXEL", "Jy/pix"),
        ("1e-17 erg/s/cm2", "1e-17 erg/(s cm2)"),
    ],
)
def test_units(tmp_path, text, unit):
    assert read_frames(plain(tmp_path / "a.fits", BUNIT=text))[0].unit == u.Unit(unit)


def test_unknown_unit(tmp_path):
    path = plain(tmp_path / "a.fits", BUNIT="bananas")
    with pytest.warns(FourierDitherWarning, match=r"a\.fits has BUNIT = 'bananas'.*unit="):
        read_frames(path)
    assert read_frames(path, unit="DN/S")[0].unit == u.DN / u.s


def test_nonstandard_cards(tmp_path):
    cards = [f"{key:8}= {value!r}" for key, value in CARDS["CROTA2"].items() if key != "CRVAL2"]
    cards = [card.replace("0.0001", "1.0D-4") for card in cards]
    odd = ["CRVAL2  = '62.0'", "EQUINOX = 'J2000'", "exptime = 3e1\t/ durée", "OBJECT  = M 31"]
    odd += ["OBSERVER= 'Zoë'", "SKY     = NaN", "NO VALUE HERE", "NOTE    = 'a\tb'"]
    (frame,) = read_frames(with_raw_cards(tmp_path / "a.fits", *cards, *odd))
    assert (exposure_time(frame.meta), frame.meta["OBJECT"]) == (30, "M 31")
    wanted = example_wcs("CD").pixel_to_world_values(3, 4)
    assert_allclose(frame.wcs.pixel_to_world_values(3, 4), wanted, rtol=0, atol=1e-10)
    assert frame.wcs.wcs.equinox == 2000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"CRVAL1": "12h30m"}, "CRVAL1 is '12h30m'"),
        ({"CTYPE2": "DEC--XYZ"}, "not valid"),
        (CARDS["SIP"] | {"CTYPE2": 3}, "not valid"),
        (CARDS["SIP"] | {"A_ORDER": 10**8}, "A_ORDER"),
        ({"CD1_2": 1.0, "CD1_1": 1.0, "CD2_1": 1.0, "CD2_2": 1.0}, "not valid"),
    ],
)
def test_a_broken_wcs_is_not_guessed(tmp_path, change, message):
    with pytest.warns(FourierDitherWarning, match=message):
        assert read_frames(plain(tmp_path / "a.fits", **CARDS["CD"] | change))[0].wcs is None


def test_missing_lookup_tables(tmp_path):
    header = example_wcs("tables").to_fits(relax=True)[0].header
    fits.writeto(tmp_path / "a.fits", pixels(), header)
    with pytest.warns(FourierDitherWarning, match="lacks the distortion tables"):
        (frame,) = read_frames(tmp_path)
    assert largest_error(frame.wcs, SHAPE, example_wcs("SIP")) < 1e-6


def test_sip_without_its_suffix_is_applied_quietly(tmp_path, capfd):
    cards = CARDS["SIP"] | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    (frame,) = read_frames(plain(tmp_path / "a.fits", **cards))
    assert largest_error(frame.wcs, SHAPE, example_wcs("SIP")) < 1e-6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cards", "arguments", "electrons_per_value"),
    [
        ({}, {"gain": 2}, 2),
        ({}, {"gain": 2 * u.electron / u.adu}, 2),
        ({"EGAIN": 1.5, "GAIN": 120}, {}, 1.5),
        ({"BUNIT": "ELECTRONS"}, {}, 1),
        ({"BUNIT": "DN/s", "EXPTIME": 10.0}, {"gain": 2}, 20),
    ],
)
def test_gain_and_read_noise(tmp_path, cards, arguments, electrons_per_value):
    data = pixels() - 60
    (frame,) = read_frames(write(tmp_path / "a.fit", data=data, **cards), read_noise=5, **arguments)
    wanted = np.sqrt(np.maximum(data, 0) * electrons_per_value + 25) / electrons_per_value
    assert_allclose(frame.uncertainty.array, wanted, rtol=1e-6)
    assert_array_equal(frame.data, data)


@pytest.mark.parametrize(
    ("cards", "arguments", "message"),
    [
        ({}, {"gain": 2}, "needs a read noise"),
        ({"GAIN": 120}, {"read_noise": 5}, "Pass gain"),
        ({}, {"gain": 0, "read_noise": 5}, "positive"),
        ({}, {"gain": 2 * u.adu / u.electron, "read_noise": 5}, "electrons per count"),
        ({"BUNIT": "electron"}, {"gain": 2, "read_noise": 5}, "already"),
        ({"BUNIT": "adu/s"}, {"gain": 2, "read_noise": 5}, "EXPTIME"),
        ({"BUNIT": "MJy/sr"}, {"gain": 2, "read_noise": 5}, "only to counts"),
        ({}, {"good_flags": "hot"}, "good_flags"),
        ({}, {"hdu": 1.5}, "hdu must be"),
        ({}, {"unit": "bananas"}, "no known unit"),
    ],
)
def test_unusable_arguments(tmp_path, cards, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_frames(plain(tmp_path / "a.fits", **cards), **arguments)


def test_a_files_own_errors_come_first(tmp_path):
    hdus = imset()
    with pytest.warns(FourierDitherWarning, match="errors of its own"):
        (frame,) = read_frames(write(tmp_path / "a.fits", *hdus), read_noise=5)
    assert_array_equal(frame.uncertainty.array, hdus[1].data)


def resized(content, key, value):
    start = content.index(f"{key:8}=".encode())
    return content[: start + 10] + f"{value:20}".encode() + content[start + 30 :]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "is empty"),
        (lambda content: b"<html>Not found</html>", "not a FITS file"),
        (lambda content: gzip.compress(b"text"), "not a FITS file"),
        (lambda content: content[:100], "truncated"),
        (lambda content: content[: 2 * 2880 + 100], "truncated"),
        (lambda content: content[: 3 * 2880 + 100], "truncated"),
        (lambda content: content[: 6 * 2880 + 100], "truncated"),
        (lambda content: gzip.compress(content)[:-200], "truncated"),
        (lambda content: gzip.compress(content[: 2 * 2880 + 100]), "truncated"),
        (lambda content: resized(content, "NAXIS1", 10**12), "truncated"),
        (lambda content: resized(content, "NAXIS1", 10**19), "truncated"),
        (lambda content: resized(content, "NAXIS", 10**9), "1,000,000,000 axes"),
        (lambda content: resized(content, "NAXIS1", -120), "truncated"),
        (lambda content: resized(content, "NAXIS2", "'many'"), "truncated"),
    ],
)
def test_damaged_files(tmp_path, damage, message):
    path = write(tmp_path / "a.fits", *imset())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(OSError, match=rf"a\.fits .*{message}") as error:
        read_frames(path)
    assert "\n" not in str(error.value)


def test_missing_padding_is_no_damage(tmp_path):
    data = pixels()
    path = write(tmp_path / "a.fits", data=data)
    path.write_bytes(path.read_bytes()[: 2880 + data.nbytes])
    assert_array_equal(read_frames(path)[0].data, data)


def test_absurd_compressed_size(tmp_path):
    path = write(tmp_path / "a.fits.fz", fits.CompImageHDU(pixels()))
    path.write_bytes(resized(path.read_bytes(), "ZNAXIS2", 10**9))
    with pytest.raises(ValueError, match=r"a\.fits\.fz claims .* the limit is"):
        read_frames(path)


def test_files_without_frames(tmp_path):
    with pytest.raises(ValueError, match=r"a\.fits holds no image"):
        read_frames(write(tmp_path / "a.fits", data=np.arange(9.0)))
    with pytest.raises(ValueError, match=r"its ERR extension has \(3, 3\)"):
        read_frames(write(tmp_path / "b.fits", imset()[0], image("ERR", pixels((3, 3)))))
    with pytest.raises(ValueError, match="10,001 frames; the limit"):
        read_frames(write(tmp_path / "c.fits", data=np.zeros((10_001, 2, 2), "u1")))


def test_too_many_pixels_for_the_memory_are_refused_after_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "total_memory", lambda: 2 * pixels().nbytes)
    plain(tmp_path / "a.fits")
    for name in ("b.fits", "c.fits"):
        (tmp_path / name).touch()
    with pytest.raises(MemoryError, match=r"3 files like .*a\.fits"):
        read_frames(tmp_path)
