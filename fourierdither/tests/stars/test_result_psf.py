"""``result.psf``, against the optics that made the frames."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from numpy.testing import assert_allclose
from scipy import ndimage

from fourierdither import FourierCombiner, MosaicCombiner, rectify, wiener_filter

from ..mosaic.helpers import PATTERNS, StarGrid, star_profile
from ..skies import BOX, Stars, observe, tangent_wcs
from .helpers import expose, gaussian_fwhm

SEEING = [0.1, 0.45, 0.2, 0.33]


def optics(psf, blurs=(0.0,)):
    """Return the frames' mean PSF, on half pixels."""
    at = (np.indices(psf.shape) - len(psf) // 2) / 2 + Stars.REACH
    splines = np.mean([star_profile(0.96, blur) for blur in blurs], axis=0)
    truth = ndimage.map_coordinates(splines, at * Stars.FINE, order=5, prefilter=False)
    return truth / truth.sum()


def box_frames(**keywords):
    return StarGrid(**keywords).frames(*PATTERNS["box"], np.random.default_rng(0))


@pytest.mark.parametrize(
    ("side", "flux", "tolerance"), [(5, 1e5, 0.01), (1, 1e5, 0.015), (5, 1e3, 0.03), (1, 2e3, 0.12)]
)
def test_a_superimage(side, flux, tolerance):
    psf = FourierCombiner(box_frames(side=side, flux=flux), offsets="wcs").combine().psf
    assert psf.shape == (33, 33)
    assert psf.sum() == pytest.approx(1)
    assert_allclose(psf, optics(psf), atol=tolerance * psf.max())


def test_a_mosaic_of_frames_that_differ(tmp_path):
    grid = StarGrid()
    frames = grid.frames(*PATTERNS["four rolls"], np.random.default_rng(0), SEEING)
    combiner = MosaicCombiner(frames, offsets="wcs")
    psf = combiner.combine().psf
    assert_allclose(psf, optics(psf, [np.sqrt(np.mean(np.square(SEEING)))]), atol=0.04 * psf.max())
    widths = [gaussian_fwhm(optics(psf, [blur])) / 2 for blur in SEEING]
    assert_allclose(combiner.summary["fwhm"], widths, rtol=0.05)
    combiner.write(tmp_path / "mosaic.fits")
    assert_allclose(CCDData.read(tmp_path / "mosaic.fits").psf, psf, atol=1e-3 * psf.max())


def test_a_hit_beside_a_lone_star_stays_out():
    frames = box_frames(side=1)
    frames[0].data[50, 52] += 2e4
    psf = FourierCombiner(frames, offsets="wcs").combine().psf
    assert_allclose(psf, optics(psf), atol=0.03 * psf.max())


def test_no_star_no_psf():
    frames = observe(np.zeros((4, 48, 48)), np.random.default_rng(0))
    for kind in FourierCombiner, MosaicCombiner:
        combiner = kind(frames, offsets=BOX)
        assert combiner.combine().psf is None
        assert np.isnan(combiner.summary["fwhm"]).all()


def test_it_follows_the_stars_through_rectify_and_the_wiener_filter():
    frames = expose([(32, 32, 4e3), (14.3, 45.2, 4e3)], 64, [(0.9, 0.25, 0.5)] * 4)
    for frame, offset in zip(frames, BOX, strict=True):
        frame.wcs = tangent_wcs(65, roll=30, shift=offset)
    result = FourierCombiner(frames, offsets="wcs").combine()
    finer = rectify(result, tangent_wcs(121, scale=0.02), (121, 121))
    filtered = wiener_filter(result)
    assert filtered.psf.max() < 0.95 * result.psf.max()
    for image in finer, filtered:
        x, y = np.rint(image.wcs.all_world2pix(150, 2, 0)).astype(int)
        star = image.data[y - 8 : y + 9, x - 8 : x + 9] - np.nanmedian(image.data)
        middle = np.s_[len(image.psf) // 2 - 8 : len(image.psf) // 2 + 9]
        assert image.psf.sum() == pytest.approx(1)
        assert_allclose(4e3 * image.psf[middle, middle], star, atol=0.12 * star.max())
    assert result[4:-4, 4:-4].psf is None
