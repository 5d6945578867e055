"""Files as observatories on the ground deliver them."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from fourierdither import FourierDitherWarning, read_frames
from fourierdither._core.lazy import Held
from fourierdither._io.instruments.bayer import shows_colors

from .files import image, pixels, plain, write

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
