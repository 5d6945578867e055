"""Results tied to catalogues, to other images and to other filters, and given one PSF."""

import copy

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.testing import assert_allclose

from fourierdither import FourierCombiner, MosaicCombiner, RegistrationError, write_superimage
from fourierdither._cli import main

from ..cli.helpers import through_colour_filters, without_note, write_frames
from ..skies import tangent_wcs
from .helpers import Field, frames_through, misses, rms

WRONG = (6.4, -4.8, 0.05)


@pytest.fixture(scope="module")
def field():
    return Field()


@pytest.fixture(scope="module")
def small():
    return Field(size=76, count=12, seed=1)


@pytest.fixture(scope="module")
def first_visit(small):
    return MosaicCombiner(small.frames(blur=0.5), workers=1).combine()


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        assert main(["mosaic", *words, "--workers", "1", "--no-reject-outliers"]) == 0
        out, err = capsys.readouterr()
        return out, without_note(err)

    return run


@pytest.mark.parametrize(
    ("combiner", "roll", "error", "limit"),
    [
        (FourierCombiner, 0, WRONG, 0.02),
        (FourierCombiner, 143, None, 0.03),
        (MosaicCombiner, 143, None, 0.03),
    ],
)
def test_a_catalogue_puts_the_stars_in_their_places(field, combiner, roll, error, limit):
    frames = field.frames(roll, error)
    before = frames[0].wcs and frames[0].wcs.to_header()
    image = combiner(frames, align_to=field.gaia(), workers=1).combine()
    assert field.error(image) < limit
    assert before == (frames[0].wcs and frames[0].wcs.to_header())
    assert 18 <= image.meta["FDALSTAR"] <= 25
    assert image.meta["FDALRMS"] < 0.05
    if error:
        assert_allclose([image.meta["FDALDX"], image.meta["FDALDY"]], error[:2], atol=0.03)
    assert np.median(field.fluxes(image, 5) / field.flux) == pytest.approx(0.92, abs=0.02)


def test_a_wide_frame_without_a_wcs_gets_its_own_tangent_point():
    true, rng = tangent_wcs(200, roll=30, scale=200.0), np.random.default_rng(0)
    pixels = 20 + 32 * np.indices((6, 6)).reshape(2, -1).T + rng.uniform(-9, 9, (36, 2))
    world = true.wcs_pix2world(pixels, 0)
    (frame,) = frames_through([true], world, 200, rng=rng, sigma=1.2)
    frame.wcs = None
    stars = np.concatenate([world, true.wcs_pix2world(rng.uniform(210, 300, (30, 2)), 0)])
    image = MosaicCombiner([frame], align_to=SkyCoord(stars, unit="deg"), workers=1).combine()
    assert rms(misses(image, image.wcs.wcs_world2pix(world, 0))) / 2 < 0.03


def test_a_catalogue_of_another_field_is_refused(field):
    with pytest.raises(RegistrationError, match=r"\d+ of the 85 reference stars were found"):
        MosaicCombiner(field.frames(), align_to=Field(seed=5).gaia(), workers=1)


def test_a_difference_image(small, first_visit):
    later = copy.copy(small)
    later.flux = small.flux * np.r_[2, np.ones(11)]
    matched = {"wcs": first_visit.wcs, "shape": first_visit.shape, "target_psf": first_visit}
    combiner = MosaicCombiner(later.frames(35, WRONG), align_to=first_visit, **matched, workers=1)
    second = combiner.combine()
    assert np.abs(second.psf.max() / first_visit.psf.max() - 1) < 0.03
    pixels = first_visit.wcs.wcs_world2pix(small.world, 0)
    difference = second.data - first_visit.data
    for x, y in pixels[1:].round().astype(int):
        if np.isfinite(difference[y - 8 : y + 9, x - 8 : x + 9]).all():
            left = np.abs(difference[y - 4 : y + 5, x - 4 : x + 5]).max()
            assert left < 0.05 * first_visit.data[y, x]
    new = small.fluxes(second, 4)[0] - small.fluxes(first_visit, 4)[0]
    assert new == pytest.approx(small.fluxes(first_visit, 4)[0], rel=0.02)

    rng, shape = np.random.default_rng(0), (small.size, small.size)
    noise = [combiner.apply(rng.normal(0, 125**0.5, (4, *shape))) for _ in range(2)]
    blank = second.data < 27
    assert np.mean(np.square(noise)[:, blank] / second.uncertainty.array[blank]) == pytest.approx(
        1, abs=0.12
    )
    x, y = np.argwhere(blank[50:-50, 50:-50])[0] + 50
    pixel = np.zeros(second.shape)
    pixel[x, y] = 1
    exact = combiner.aperture_variance(pixel).value
    assert exact == pytest.approx(second.uncertainty.array[x, y], rel=0.12)


def test_a_psf_that_is_too_sharp_is_refused(small, first_visit):
    combiner = MosaicCombiner(small.frames(blur=1.3), target_psf=first_visit, workers=1)
    with pytest.raises(ValueError, match="cannot be made so sharp"):
        combiner.combine()


def test_like_warns_and_align_to_mends(small, first_visit, cli):
    write_superimage(first_visit, "first.fits")
    names = write_frames(small.frames(35, (0.3, 0, 0)), "b")
    _, err = cli(*names, "--like", "first.fits")
    assert "lie 0.3" in err
    assert "pass --align-to first.fits" in err
    out, err = cli(*names, "--like", "first.fits", "--align-to", "first.fits", "-o", "b.fits")
    assert not err
    assert "Aligned to first.fits by 1" in out
    image = CCDData.read("b.fits")
    pixels = image.wcs.wcs_world2pix(small.world, 0)
    assert np.nanmedian(misses(image, pixels)) / 2 < 0.02


def test_two_filters_get_one_grid_and_one_psf(field, cli):
    field.gaia().write("gaia.ecsv")
    names = write_frames(field.frames(0, WRONG, FILTER1="CLEAR1L", FILTER2="F435W"), "b")
    red = field.frames(4, (-3, 5, -0.03), 0.55, FILTER1="F850LP", FILTER2="CLEAR2L")
    names += write_frames(red, "r")
    _, err = cli(*names, "--align-to", "gaia.ecsv", "--target-psf", "widest", "-o", "f.fits")
    assert not err
    blue, red = (CCDData.read(f"f_{name}.fits") for name in ("F435W", "F850LP"))
    assert blue.shape == red.shape
    assert blue.wcs.wcs.compare(red.wcs.wcs, cmp=1)
    assert max(field.error(blue), field.error(red)) < 0.02
    colours = 2.5 * np.log10(field.fluxes(blue, 2) / field.fluxes(red, 2))
    assert rms(colours) < 0.03


def test_filters_without_a_wcs_are_aligned_by_their_stars(small, cli):
    names = write_frames(small.frames(0, None, FILTER="L"), "l")
    cli(*names, *write_frames(small.frames(180, None, FILTER="H/a"), "h"))
    first, second = (fits.getdata(f"mosaic_{name}.fits") for name in ("L", "H_a"))
    assert np.nanmax(np.abs(first - second)) < 0.05 * np.nanmax(first)


def test_two_visits_to_a_tracked_target_are_put_on_one_grid():
    def visit(roll, centre, stated):
        wcss = [
            tangent_wcs(64, roll=roll, centre=centre, shift=step)
            for step in [(0, 0), (4, 1.5), (2.5, 4), (-1.5, 2.5)]
        ]
        ra, dec = np.add(centre, stated)
        meta = {"MTFLAG": "T", "RA_TARG": ra, "DEC_TARG": dec}
        return frames_through(wcss, [centre], 64, rng=np.random.default_rng(roll), meta=meta)

    with pytest.warns(UserWarning, match="tracked a moving target"):
        first = MosaicCombiner(visit(0, (150, 2), (5e-5, 0)), workers=1).combine()
        grid = {"wcs": first.wcs, "shape": first.shape, "workers": 1}
        second = MosaicCombiner(visit(50, (153, 4), (0, 8e-5)), align_to=first, **grid).combine()
    assert misses(second, first.wcs.wcs_world2pix([(150, 2)], 0))[0] / 2 < 0.02
    with pytest.raises(RegistrationError, match='offsets="wcs"'):
        MosaicCombiner(visit(0, (150, 2), (0, 0)), align_to=SkyCoord(150, 2, unit="deg"))


def test_raw_colours_without_a_wcs_all_get_the_catalogues(small, cli):
    frames = through_colour_filters(small.frames(70, None, 0.3, BAYERPAT="RGGB"))
    small.gaia().write("gaia.ecsv")
    cli(*write_frames(frames, "raw"), "--align-to", "gaia.ecsv", "--subsample", "1")
    assert max(small.error(CCDData.read(f"mosaic_{color}.fits")) for color in "rgb") < 0.1
