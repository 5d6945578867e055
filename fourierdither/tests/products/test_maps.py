"""The weight map, the table of noise, the flags, the depth and the gain."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import QTable
from photutils.aperture import CircularAperture

from fourierdither import FourierCombiner, MosaicCombiner, read_frames, write_superimage
from fourierdither._cli import main

from ..mosaic.helpers import PATTERNS, StarGrid
from .helpers import SETS, blank_frames, circles, sums


def written(kind, frames, folder, *flags):
    """Return the file that a command makes of some frames."""
    for n, frame in enumerate(frames):
        frame.write(folder / f"frame{n}.fits")
    command, path = "mosaic" if kind is MosaicCombiner else "combine", folder / "result.fits"
    words = [command, f"{folder}/frame*.fits", "-o", str(path), "--offsets", "wcs", *flags]
    assert main([*words, "--no-reject-outliers", "--workers", "1"]) == 0
    return path


@pytest.mark.parametrize(("kind", "pattern"), SETS)
def test_the_file_alone_gives_the_noise_of_blank_apertures(kind, pattern, tmp_path):
    frames = blank_frames(
        pattern, 96, np.reshape([100, 150, 80, 100], (4, 1, 1))[: len(PATTERNS[pattern][0])]
    )
    path, combiner = written(kind, frames, tmp_path), kind(frames, offsets="wcs")
    weight, table = fits.getdata(path, "WHT"), QTable.read(path, "NOISE")
    assert table["radius"][[0, 19]].value.tolist() == [1, 20]
    variance = 1 / np.where(weight > 0, weight, np.inf)
    for radius, count in ((1, 12), (3, 8), (8, 3), (25, 1)):
        apertures = circles(weight.shape, radius, count)
        factor = np.interp(radius, table["radius"].value, table["factor"])
        true = combiner.aperture_variance(apertures).value.mean()
        assert factor * np.sqrt(sums(variance, apertures).mean() / true) == pytest.approx(
            1, abs=0.05
        )
    assert factor == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(combiner.weight_map(), weight, rtol=1e-5)


@pytest.mark.parametrize("subsample", [0.4, 1, 3])
def test_the_weights_hold_on_any_grid(subsample):
    combiner = MosaicCombiner(blank_frames("box", 96), offsets="wcs", subsample=subsample)
    weight = combiner.weight_map()
    circle = circles(weight.shape, 20 * subsample, 1)
    true = combiner.aperture_variance(circle).value
    assert sums(1 / np.where(weight > 0, weight, np.inf), circle) == pytest.approx(true, rel=0.08)


@pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])
def test_a_bright_star_leaves_no_trace_in_the_weights(kind):
    frames = StarGrid().frames(*PATTERNS["box"], rng=np.random.default_rng(0))
    combiner = kind(frames, offsets="wcs")
    weight, result = combiner.weight_map(), combiner.combine()
    assert weight[40:-40, 40:-40] == pytest.approx(np.median(weight), rel=1e-4)
    np.testing.assert_array_equal(weight == 0, result.mask)
    assert combiner.weight_map(conserve_flux=False) == pytest.approx(weight / 16, rel=1e-4)


def test_frames_without_errors_count_by_their_noise_in_any_unit(tmp_path, capsys):
    frames = [CCDData(f.data * 1e-21, unit="Jy", wcs=f.wcs) for f in blank_frames("box", 96)]
    weight, header = fits.getdata(written(MosaicCombiner, frames, tmp_path), "WHT", header=True)
    assert np.median(weight) * 1e-42 == pytest.approx(4 / 100 * 4, rel=0.1)
    assert (header["FDERRORS"], u.Unit(header["BUNIT"])) == ("measured", u.Jy**-2)
    assert "state no errors" in capsys.readouterr().out


def test_misstated_and_shared_noise_is_measured(tmp_path):
    frames = blank_frames("box", 200)
    for frame in frames:
        frame.data += 0.3 * np.roll(frame.data, 1, axis=0)
    path = written(MosaicCombiner, frames, tmp_path)
    weight, table = fits.getdata(path, "WHT"), QTable.read(path, "NOISE")
    apertures = circles(weight.shape, 8, 1)
    # A wide aperture holds both copies of nearly every pixel's noise.
    true = 1.3 * np.sqrt(apertures.area / 4 * 100 / 4)
    stated = table["factor"][7] * np.sqrt(sums(1 / np.where(weight > 0, weight, np.inf), apertures))
    assert stated == pytest.approx(true, rel=0.08)
    assert fits.getval(path, "FDNSCALE", "WHT") == pytest.approx(1.24, abs=0.05)


def test_a_rectified_file_has_maps_on_its_own_grid(tmp_path):
    frames = StarGrid(side=2).frames(PATTERNS["box"][0], 30, np.random.default_rng(0))
    frames[1].mask = np.zeros(frames[1].shape, bool)
    frames[1].mask[30, 60] = True
    path = written(FourierCombiner, frames, tmp_path, "--rectify")
    image, weight, flags = (
        CCDData.read(path),
        fits.getdata(path, "WHT"),
        fits.getdata(path, "FLAGS"),
    )
    np.testing.assert_array_equal(weight == 0, image.mask)
    assert np.median(weight[weight > 0]) == pytest.approx(4 / 125 * 4, rel=0.06)
    place = image.wcs.world_to_pixel(frames[1].wcs.pixel_to_world(60, 30))
    assert np.argwhere(flags == 2).mean(axis=0)[::-1] == pytest.approx(np.array(place), abs=0.5)
    for star in QTable.read(path, "SOURCES")[:4]:
        assert image.data[round(star["y"]), round(star["x"])] > 0.5 * np.nanmax(image.data)


@pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])
def test_flags_give_the_reason(kind):
    frames = StarGrid(side=1, flux=1e6).frames(*PATTERNS["box"], rng=np.random.default_rng(0))
    frames[1].mask = np.zeros(frames[1].shape, bool)
    frames[1].mask[20, 70] = True
    frames[2].data[70, 25] += 3000
    combiner = kind(frames, offsets="wcs", saturation=1e5)
    combiner.reject_outliers()
    flags, result = combiner.flag_map(), combiner.combine()
    assert flags.dtype == np.uint8
    np.testing.assert_array_equal(flags & 1, result.mask)
    for bit, frame, pixel in [(2, 1, (70, 20)), (4, 0, (47.5, 47.5)), (8, 2, (25, 70))]:
        x, y = result.wcs.world_to_pixel(frames[frame].wcs.pixel_to_world(*pixel))
        assert flags[round(float(y)), round(float(x))] & 14 == bit
    assert np.count_nonzero(flags & 2) == 4
    assert np.mean(flags[30:-30, 30:-30] == 0) > 0.97


def test_the_top_of_sixteen_bits_is_saturation(tmp_path):
    (frame,) = StarGrid(side=1, flux=1e6, size=48).frames([(0, 0)], rng=np.random.default_rng(0))
    fits.writeto(tmp_path / "raw.fits", frame.data.clip(0, 65535).astype(np.uint16))
    flags = MosaicCombiner(tmp_path / "raw.fits").flag_map()
    assert (flags[47, 47] & 7, np.count_nonzero(flags & 2)) == (5, 0)


def test_the_depth_is_that_of_a_psf_fit(tmp_path):
    frames = StarGrid(side=3, size=64).frames(*PATTERNS["box"], rng=np.random.default_rng(0))
    MosaicCombiner(frames, offsets="wcs").write(tmp_path / "mosaic.fits")
    (image,) = read_frames(tmp_path / "mosaic.fits")
    # An interlace has independent pixels, each with a quarter of a frame's noise.
    error = np.sqrt(125) / 4 / np.sqrt(np.sum(image.psf**2))
    assert image.meta["FDDEPTH"] == pytest.approx(5 * error, rel=0.1)


def test_one_undersampled_frame_does_not_reach_its_target():
    frames = StarGrid().frames([(0, 0)], rng=np.random.default_rng(0))
    assert np.mean(MosaicCombiner(frames).flag_map() & 32 > 0) > 0.5


@pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])
@pytest.mark.parametrize("conserve_flux", [True, False])
def test_the_effective_gain_gives_a_bright_stars_error(kind, conserve_flux):
    frames = StarGrid(side=2, flux=1e6).frames(*PATTERNS["box"], rng=np.random.default_rng(0))
    for frame in frames:
        errors = frame.uncertainty.represent_as(StdDevUncertainty).array / 6.2
        frame.uncertainty, frame.data, frame.unit = None, frame.data / 6.2, u.adu
        frame.uncertainty, frame.meta["GAIN"] = StdDevUncertainty(errors), 120
    combiner = kind(frames, offsets="wcs")
    result = combiner.combine(conserve_flux=conserve_flux)
    star = CircularAperture([np.unravel_index(np.nanargmax(result.data), result.shape)[::-1]], 12)
    true = combiner.aperture_variance(star, conserve_flux=conserve_flux).value
    assert sums(result.data, star) / result.meta["EFFGAIN"] == pytest.approx(true, rel=0.06)
    assert result.meta["GAIN"] == 120


@pytest.mark.parametrize("name", ["mosaic.fits", "mosaic.fits.fz"])
def test_python_writes_the_commands_file_from_paths(name, tmp_path):
    frames = StarGrid(side=3, size=64).frames(*PATTERNS["box"], rng=np.random.default_rng(0))
    frames[0].meta["DATAMODL"] = "ImageModel"
    theirs, ours = written(MosaicCombiner, frames, tmp_path), tmp_path / name
    combiner = MosaicCombiner(sorted(tmp_path.glob("frame*")), offsets="wcs")
    combiner.write(ours)
    with fits.open(theirs) as expected, fits.open(ours) as found:
        names = [hdu.name for hdu in expected[1:]]
        assert [name for name in names if name != "PSFIMAGE"] == [
            *("MASK", "UNCERT", "EXPOSURE", "LEAKAGE", "WHT", "NOISE", "FLAGS", "SOURCES")
        ]
        assert [hdu.name for hdu in found][-len(names) :] == names
        for name in names:
            one, other = (np.asarray(hdus[name].data) for hdus in (found, expected))
            assert one.astype(other.dtype).tobytes() == other.tobytes()
        np.testing.assert_array_equal(found["FLAGS"].data, combiner.flag_map())
        assert "DATAMODL" not in found[0].header
        assert found[0].header["FDFORMAT"] == 3
    (image,) = read_frames(ours, hdu="all")
    np.testing.assert_array_equal(image.data, combiner.combine().data)
    with pytest.raises(FileExistsError, match="is an input"):
        combiner.write(tmp_path / "frame1.fits", overwrite=True)


def test_a_compressed_file_is_as_ds9_needs_it(tmp_path):
    (frame, *_), path = blank_frames("box", 37), tmp_path / "image.fits.fz"
    write_superimage(frame, path)
    with fits.open(path, disable_image_compression=True) as hdus:
        for name in ("SCI", "UNCERT"):
            assert hdus[name].header["ZQUANTIZ"] == "NONE"
            assert hdus[name].header["ZTILE2"] == 1
    np.testing.assert_array_equal(fits.getdata(path), frame.data)
