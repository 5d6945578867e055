"""Any sky axes are kept or converted; wide fields and odd grids work, or state their limit."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import NDDataRef
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from fourierdither import (
    FourierCombiner,
    FourierDitherWarning,
    MosaicCombiner,
    RegistrationError,
    read_frames,
    rectify,
    write_superimage,
)
from fourierdither._nddata.axes import Axes
from fourierdither._nddata.wcs import repointed_wcs

from ..wcs_examples import KINDS, example_wcs
from .helpers import STEPS, TRUSTED, frames_through, make_wcs, misses

SIZE = 40
PIXELS = np.array([(12.3, 14.1), (26.8, 22.4)])
GALACTIC = ("GLON", "GLAT")


def field(axes, centre=(100, 20), scale=1e-4, hand=-1):
    wcss = [make_wcs(axes, centre, scale, SIZE, shift=step, hand=hand) for step in STEPS]
    world = wcss[0].wcs_pix2world(PIXELS, 0)
    return frames_through(wcss, world, SIZE), world


@pytest.mark.parametrize(
    ("axes", "centre", "hand"),
    [
        (("ELON", "ELAT"), (100, 20), -1),
        (("SLON", "SLAT"), (100, 20), -1),
        (("HPLN", "HPLT"), (-0.1, 0.05), 1),
        (("MALN", "MALT"), (100, 20), 1),
    ],
)
def test_axes_are_kept_and_nothing_is_mirrored(axes, centre, hand, tmp_path):
    frames, world = field(axes, centre, hand=hand)
    superimage = FourierCombiner(frames, **TRUSTED).combine()
    write_superimage(MosaicCombiner(frames, **TRUSTED).combine(), tmp_path / "m.fits")
    for image in (superimage, rectify(superimage), *read_frames(tmp_path / "m.fits")):
        assert list(image.wcs.wcs.ctype) == [f"{name}-TAN" for name in axes]
        assert np.sign(np.linalg.det(image.wcs.pixel_scale_matrix)) == hand
        assert misses(image, image.wcs.wcs_world2pix(world, 0)).max() < 0.02


def test_ecliptic_frames_are_converted_to_an_equatorial_grid():
    frames, world = field(("ELON", "ELAT"))
    stars = SkyCoord(world, unit="deg", frame="barycentricmeanecliptic").icrs
    grid = make_wcs(("RA", "DEC"), (stars[0].ra.deg, stars[0].dec.deg), 5e-5, 100)
    pixels = np.transpose(grid.world_to_pixel(stars))
    # A slice of an NDData has its WCS in a wrapper, which astropy calls equatorial.
    sliced = [NDDataRef(frame.data, wcs=frame.wcs)[1:, 2:] for frame in frames]
    mosaic = MosaicCombiner(sliced, wcs=grid, shape=(100, 100), **TRUSTED).combine()
    rectified = rectify(FourierCombiner(frames, **TRUSTED).combine(), grid, (100, 100))
    assert max(misses(image, pixels).max() for image in (mosaic, rectified)) < 0.02


def test_the_suns_axes_are_not_taken_for_the_skys():
    frames, _ = field(("HPLN", "HPLT"))
    grid = make_wcs(("RA", "DEC"), (100, 20), 5e-5, 100)
    with pytest.raises(RegistrationError, match="HPLN, HPLT, which cannot be converted to RA"):
        MosaicCombiner(frames, wcs=grid, shape=(100, 100), **TRUSTED)


@pytest.mark.parametrize("projection", ["ARC", "ZEA"])
def test_a_fisheye_keeps_its_projection(projection):
    centres = np.array([150, 20]) + STEPS * 1.5
    wcss = [make_wcs(("RA", "DEC"), centre, 1.5, 64, projection) for centre in centres]
    world = wcss[0].wcs_pix2world([(31.2, 32.4), (12.6, 14.3), (50.1, 30.7)], 0)
    mosaic = MosaicCombiner(frames_through(wcss, world, 64), **TRUSTED).combine()
    assert mosaic.wcs.wcs.ctype[0] == f"RA---{projection}"
    assert misses(mosaic, mosaic.wcs.wcs_world2pix(world, 0)).max() < 0.1


@pytest.mark.parametrize("projection", ["CAR", "AIT"])
def test_a_field_on_a_map_of_the_whole_sky(projection):
    frames, world = field(GALACTIC, (70, 50), 0.5)
    grid = make_wcs(GALACTIC, (0, 0), 1.0, (180, 360), projection)
    mosaic = MosaicCombiner(frames, wcs=grid, shape=(180, 360), **TRUSTED).combine()
    latitudes = grid.wcs_pix2world(*np.nonzero(~mosaic.mask)[::-1], 0)[1]
    areas = np.cos(np.radians(latitudes)) if projection == "CAR" else np.ones(len(latitudes))
    assert areas.sum() == pytest.approx(22.5**2, rel=0.15)
    light = mosaic.data[~mosaic.mask] - 100 * areas / 0.5**2
    assert np.median(light) == pytest.approx(0, abs=0.5)
    assert light.sum() == pytest.approx(2e5, rel=0.02)
    assert misses(mosaic, grid.wcs_world2pix(world, 0)).max() < 0.1


def test_a_long_strip():
    wcss = [make_wcs(GALACTIC, (lon, 0), 0.3, SIZE) for lon in range(0, 81, 10)]
    world = np.array([(1.1, 0.4), (41.0, -1.2), (79.3, 2.1)])
    frames = [
        frames_through([wcs], world[np.abs(world[:, 0] - wcs.wcs.crval[0]) < 9], SIZE)[0]
        for wcs in wcss
    ]
    grid = make_wcs(GALACTIC, (40, 0), 0.15, (70, 640), "CAR")
    mosaic = MosaicCombiner(frames, wcs=grid, shape=(70, 640), reference=4, **TRUSTED).combine()
    pixels = grid.wcs_world2pix(world, 0)
    assert misses(mosaic, pixels).max() < 0.1
    for x, y in pixels.round().astype(int):
        flux = np.sum(mosaic.data[y - 10 : y + 11, x - 10 : x + 11] - 25)
        assert flux == pytest.approx(1e5, rel=0.01)
    with pytest.warns(FourierDitherWarning, match="frame 8 lies 80 deg from the reference"):
        MosaicCombiner(frames, **TRUSTED)
    frames[-1].wcs.wcs.crval = 100, 0
    with pytest.raises(RegistrationError, match=r"frame 8 lies 100 deg .* at most 90 deg"):
        MosaicCombiner(frames, **TRUSTED)


@pytest.mark.parametrize(
    ("centre", "scales", "words"),
    [
        ((280, 0), (1.0, 1.0), "across an edge"),
        ((100, 20), (1e-4, 0), "singular"),
        ((100, 20), (1e-4, 1e-12), "singular"),
        ((100, 20), (20, 20), "times as wide"),
        ((100, 20), (1e-9, 1e-9), "times as wide"),
    ],
)
def test_grids_that_are_refused(centre, scales, words):
    frames, _ = field(GALACTIC, scale=0.01)
    grid = make_wcs(GALACTIC, centre, 1.0, (180, 360), "CAR")
    grid.wcs.cdelt = scales
    with pytest.raises(ValueError, match=words):
        MosaicCombiner(frames, wcs=grid, shape=(180, 360), **TRUSTED)


@pytest.mark.parametrize("subsample", [1e300, 1e-9])
def test_an_absurd_subsample(subsample):
    with pytest.raises(ValueError, match="subsample"):
        MosaicCombiner(field(GALACTIC)[0], subsample=subsample, **TRUSTED)


def test_a_frame_far_from_all_others_draws_a_warning():
    frames, _ = field(GALACTIC)
    frames[2].wcs.wcs.crpix += (400, 0)
    with pytest.warns(FourierDitherWarning, match=r"frame 2 lies 35\d px or more from the other"):
        MosaicCombiner(frames, **TRUSTED)


def test_a_position_on_the_sky_in_ecliptic_frames():
    frames, world = field(("ELON", "ELAT"))
    star = SkyCoord(*world[1] * u.deg, frame="barycentricmeanecliptic").icrs
    mosaic = MosaicCombiner(frames, position=star, size=11, **TRUSTED).combine()
    assert_allclose(np.unravel_index(np.nanargmax(mosaic.data), mosaic.shape), 10.5, atol=1.5)


@pytest.mark.parametrize("kind", KINDS)
def test_any_wcs_can_be_pointed_elsewhere(kind):
    wcs = example_wcs(kind)
    axes, pixels = Axes(wcs), np.random.default_rng(0).uniform(0, 63, (50, 2))
    turn = Rotation.from_rotvec(1e-3 * axes.vectors(np.zeros(2)) + [1e-5, -2e-5, 1e-5])
    moved = repointed_wcs(wcs, (64, 64), lambda at: turn.apply(axes.vectors(at)), axes)
    wanted = turn.apply(wcs.pixel_to_world(*pixels.T).cartesian.xyz.value.T)
    found = moved.pixel_to_world(*pixels.T).cartesian.xyz.value.T
    assert_allclose(found, wanted, rtol=0, atol=np.radians(2e-3 * 1e-4))
    assert (moved.cpdis1 is None) == (wcs.cpdis1 is None)
