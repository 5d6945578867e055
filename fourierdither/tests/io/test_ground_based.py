"""Files as observatories on the ground deliver them."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from fourierdither import FourierDitherWarning, read_frames
from fourierdither._core.lazy import Held
from fourierdither._io.instruments.bayer import shows_colors

from .files import accepted_bits, each_flag, image, pixels, plain, write

END = b"END".ljust(80)


def litter(size):
    return np.random.default_rng(1).integers(-900, 900, size // 4).astype(">i4").tobytes()


def littered(content):
    end = content.index(END) + 80
    return content[:end] + litter(2880 - end) + content[2880:] + litter(2880)


@pytest.mark.parametrize(
    "damage",
    [littered, lambda content: content + litter(100), lambda c: c.replace(END, b" " * 80)],
    ids=["stale bytes", "a short tail", "no END"],
)
def test_sound_pixels_are_read_whatever_frames_them(damage, tmp_path):
    path = write(tmp_path / "a.fits", data=(data := pixels()), OBJECT="HD 1160")
    path.write_bytes(damage(path.read_bytes()))
    (frame,) = read_frames(path)
    np.testing.assert_array_equal(frame.data, data)
    assert frame.meta["OBJECT"] == "HD 1160"


def test_without_an_end_card_the_size_must_confirm_where_the_pixels_start(tmp_path):
    path = plain(tmp_path / "a.fits")
    content = path.read_bytes().replace(END, b" " * 80)
    path.write_bytes(content[:2880] + litter(2880) + content[2880:])
    with pytest.raises(OSError, match="damaged or truncated"):
        read_frames(path)


def test_raw_keck_frames(real_data):
    frames = read_frames(real_data / "keck_nodded")
    assert [frame.shape for frame in frames] == [(512, 512)] * 3
    assert list(frames[0].data[0, :2]) == [0x98, 0xD1]  # the first words after the header


def test_decam_on_different_chips_with_its_flags_and_weights(real_data):
    paths = sorted((real_data / "decam_chips").glob("*_ooi_*"))
    for frame, path in zip(read_frames(real_data / "decam_chips"), paths, strict=True):
        flags, weights = (fits.getdata(str(path).replace("ooi", kind)) for kind in ("ood", "oow"))
        np.testing.assert_array_equal(frame.mask, (flags != 0) | (weights <= 0))
        np.testing.assert_array_equal(frame.uncertainty.array, weights)
        assert frame.uncertainty.uncertainty_type == "ivar"


def test_the_chips_of_a_flag_file_are_matched_by_name(tmp_path):
    flags = {"N1": np.zeros((12, 17), "i4"), "S1": np.eye(12, 17, dtype="i4")}
    name = "c4d_150411_035242_{}_z_v1.fits"
    write(tmp_path / name.format("ooi"), image("N1", pixels()), image("S1", pixels()))
    write(tmp_path / name.format("ood"), *(image(chip, flags[chip]) for chip in ("S1", "N1")))
    assert [frame.mask.sum() for frame in read_frames(tmp_path, hdu="all")] == [0, 12]


@pytest.mark.parametrize("key", ["FILTER", "INSTRUME"])
def test_a_refusal_of_mixed_frames_can_be_overruled(key, tmp_path):
    for name in "ab":
        plain(tmp_path / f"{name}.fits", **{key: name})
    with pytest.raises(ValueError, match="allow_mixed=True"):
        read_frames(tmp_path)
    assert len(read_frames(tmp_path, allow_mixed=True)) == 2


def test_exposures_that_differ_by_a_clocks_scatter_draw_no_warning(tmp_path):
    paths = [plain(tmp_path / f"{t}.fits", EXPOSURE=t) for t in (65.0157, 65.0160, 66.0)]
    assert len(read_frames(paths[:2])) == 2
    with pytest.warns(FourierDitherWarning, match="differ in EXPOSURE"):
        read_frames(paths)


@pytest.mark.parametrize(("sky", "stars"), [(0, 1), (0.5, 1), (0, 1.5)])
def test_a_dim_sky_or_the_stars_show_a_colour_pattern(sky, stars):
    rng = np.random.default_rng(0)
    scene = np.zeros((512, 512))
    scene[*rng.integers(0, 512, (2, 300))] = 1e4
    scene = gaussian_filter(scene, 1.2)
    scene[::2, ::2] = stars * scene[::2, ::2] + sky
    assert shows_colors(Held(rng.normal(2000 + scene, 5))) == (sky > 0 or stars > 1)


def test_the_exposure_of_raw_nirc2_frames_counts_the_coadds(tmp_path):
    cards = {"CURRINST": "NIRC2", "ITIME": 0.5, "COADDS": 40}
    (raw,) = read_frames(write(tmp_path / "raw.fits", data=pixels().astype("i4"), **cards))
    (reduced,) = read_frames(plain(tmp_path / "reduced.fits", **cards))
    assert (raw.meta["EXPTIME"], reduced.meta.get("EXPTIME")) == (20, None)


def test_the_asinh_pixels_of_pan_starrs_are_made_linear(tmp_path):
    flux = pixels() ** 2 - 5000
    stored = np.rint(2.5 / np.log(10) * np.arcsinh((flux - 2) / (2 * 95)) / 2e-4).astype("i2")
    path = write(tmp_path / "a.fits", data=stored, BSOFTEN=95.0, BOFFSET=2.0)
    with fits.open(path, "update") as hdus:
        hdus[0].header["BSCALE"] = 2e-4
    (frame,) = read_frames(path)
    np.testing.assert_allclose(frame.data, flux, rtol=2e-4, atol=0.02)
    assert "BSOFTEN" not in frame.meta
    (linear,) = read_frames(write(tmp_path / "b.fits", data=flux, BSOFTEN=95.0, BOFFSET=2.0))
    np.testing.assert_array_equal(linear.data, flux)


def test_euclids_flags_for_objects_do_not_mask(tmp_path):
    hdus = image("1-1.E.SCI", pixels()), image("1-1.E.FLG", each_flag("i4"))
    (frame,) = read_frames(write(tmp_path / "a.fits", *hdus, TELESCOP="Euclid"))
    assert accepted_bits(frame, 32) == {1 << bit for bit in range(1, 32)}


def test_units_as_programs_spell_them(tmp_path):
    paths = [
        plain(tmp_path / f"{n}.fits", BUNIT=text) for n, text in enumerate(["DN", "", "Counts"])
    ]
    assert [frame.unit for frame in read_frames(paths)] == ["DN"] * 3
    (frame,) = read_frames(plain(tmp_path / "flam.fits", BUNIT="ERGS/CM**2/S/A"))
    assert frame.unit == "erg / (s cm2 Angstrom)"
    with pytest.warns(FourierDitherWarning, match="no known unit, so it is read without one"):
        assert read_frames(plain(tmp_path / "odd.fits", BUNIT="Relative"))[0].unit == ""


def test_what_other_programs_leave_beside_the_frames(tmp_path):
    for name in ("a", "a_seg", "a_conf"):
        plain(tmp_path / f"{name}.fits")
    (tmp_path / "a.head").write_text("CRVAL1  = 10.0")
    (tmp_path / "default.sex").touch()
    with pytest.warns(FourierDitherWarning, match="not FITS: a.head and default.sex|weights"):
        assert len(read_frames(str(tmp_path / "*"))) == 1


def test_a_checkerboard_without_a_card_is_pointed_out_but_odd_columns_are_not(tmp_path):
    y, x = np.indices((64, 64))
    noise = np.random.default_rng(0).normal(2000, 10, (2, *x.shape))
    striped = write(tmp_path / "a.fits", data=noise[0] + 50 * (x % 2) + 50 * (y % 2))
    checkered = write(tmp_path / "b.fits", data=noise[1] + 20 * ((x + y) % 2))
    assert len(read_frames([striped, checkered])) == 2  # the first frame stands for all
    with pytest.warns(FourierDitherWarning, match="no BAYERPAT card"):
        read_frames([checkered, striped])
