"""Hubble's frames and its measured PSFs."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage, optimize

from fourierdither import FourierCombiner, FourierDitherWarning, RotationError, read_frames

from .skies import EXACT, Stars, ccds, error, interlace, output_grid


def fwhm_and_flux(superimage, x0, y0):
    """Fit a circular Gaussian and a constant within 4 input pixels, and sum that circle."""
    x, y = output_grid(superimage)
    near = (np.abs(x - x0) <= 4) & (np.abs(y - y0) <= 4)
    values = superimage.data - np.median(superimage.data)

    def model(place, height, a, b, sigma, level):
        return (
            height * np.exp(-((place[0] - a) ** 2 + (place[1] - b) ** 2) / (2 * sigma**2)) + level
        )

    start = (values[near].max(), x0, y0, 1, 0)
    (_, a, b, sigma, _), _ = optimize.curve_fit(model, (x[near], y[near]), values[near], start)
    return 2.3548 * abs(sigma), values[np.hypot(x - a, y - b) <= 4].sum()


@pytest.fixture(scope="module")
def hubble(real_data):
    return read_frames(real_data / "hst_uvis_box" / "*_flc.fits")


@pytest.mark.parametrize(("method", "size"), [("local", 96), ("global", 48)])
def test_a_moving_target(real_data, hubble, method, size):
    offsets = Table.read(real_data / "hst_uvis_box" / "offsets.csv")
    combiner = FourierCombiner(hubble, offsets=offsets, position=(247, 263), size=size)
    combiner.reject_outliers()
    result = combiner.combine(method=method)
    fwhm, flux = fwhm_and_flux(result, 247, 263)
    assert result.shape == (2 * size, 2 * size)
    assert 2.08 <= fwhm <= 2.16
    assert flux == pytest.approx(10_700, rel=0.02)


def test_the_wcs_does_not_follow_a_moving_target(hubble):
    with pytest.warns(FourierDitherWarning, match="tracked a moving target"):
        combiner = FourierCombiner(hubble, offsets="wcs", subsample=1, position=(99, 99), size=32)
    assert np.abs(combiner.summary["rotation"].value).max() < 0.001


def test_rolls_between_lorri_visits_are_refused(real_data):
    with pytest.raises(RotationError, match=r"\(lor_.* is rotated by .* max_rotation=0\.1"):
        FourierCombiner(read_frames(real_data / "lorri_proxima"), offsets="wcs")


@pytest.mark.parametrize(
    ("k", "offsets", "limit"),
    [
        (4, interlace(4), 1e-12),
        (3, interlace(4), 4e-3),
        (2, interlace(4), 7e-3),
        (2, -np.array([(0, 0), (2, 1), (0, 2), (2, 3)]) / 4, 1e-2),
    ],
)
def test_frames_cut_from_measured_psfs(real_data, k, offsets, limit):
    """Below K = 4, the error is the part of the PSF that lies beyond the Nyquist frequency."""
    for psf in fits.getdata(real_data / "psf" / "PSFSTD_WFC3IR_F160W.fits").astype(float):
        fine = np.pad(psf, (64, 63))
        frames = ccds([fine[y::4, x::4] for x, y in np.rint(-4 * offsets).astype(int)])
        combiner = FourierCombiner(frames, offsets=offsets, subsample=k, **EXACT)
        result = combiner.combine(conserve_flux=False)
        x, y = output_grid(result)
        assert error(result, ndimage.map_coordinates(fine, [4 * y, 4 * x], order=5)) < limit


def around(image, x, y, x0, y0):
    """Return the offsets and values of the pixels within 2.5 input pixels of a place."""
    near = np.hypot(x - x0, y - y0) <= 2.5
    return x[near] - x0, y[near] - y0, image[near]


def star_width(*samples):
    """Return the FWHM of one Gaussian fitted to all the samples."""
    x, y, values = map(np.concatenate, zip(*samples, strict=True))

    def misfit(p):
        return p[0] * np.exp(-((x - p[1]) ** 2 + (y - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4] - values

    return 2.3548 * abs(optimize.least_squares(misfit, (values.max(), 0, 0, 0.6, 0)).x[3])


@pytest.mark.filterwarnings("ignore:The superimage is still aliased")
def test_lorri_stars_are_as_sharp_in_the_corners_as_in_the_frames(real_data):
    """One undersampled frame cannot give a faint star's width, so all are fitted together.

    Hits are rejected, or they would be among the brightest peaks.
    """
    frames = read_frames(real_data / "lorri_proxima")
    combiner = FourierCombiner(frames, max_rotation=0.1)
    combiner.reject_outliers()
    result = combiner.combine()
    x, y = output_grid(result)
    peaks = (result.data == ndimage.maximum_filter(result.data, 13)) & ~result.mask
    across, down = x - x.mean(), y - y.mean()
    ratios = []
    for sign_x, sign_y in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
        corner = np.flatnonzero(peaks & (sign_x * across > 45) & (sign_y * down > 45))
        widths = []
        for index in corner[np.argsort(-result.data.flat[corner])[:6]]:
            place = result.wcs.pixel_to_world(*np.unravel_index(index, result.shape)[::-1])
            samples = [
                around(f.data, *np.indices(f.shape)[::-1], *f.wcs.world_to_pixel(place))
                for f in frames
            ]
            own = star_width(around(result.data, x, y, x.flat[index], y.flat[index]))
            widths.append(own / star_width(*samples))
        ratios.append(np.median(widths))
    print("FWHM over that in the frames, by corner:", np.round(ratios, 2))
    assert max(ratios) < 1.05


def test_stars_planted_under_hubbles_lookup_tables(hubble):
    wcss = [frame.wcs.deepcopy() for frame in hubble[:4]]
    steps = np.array([(0, 0), (4.0, 1.5), (2.5, 4.0), (-1.5, 2.5)])
    places = wcss[0].all_pix2world(256 - steps, 0) - wcss[0].all_pix2world([(256, 256)], 0)
    for wcs, place in zip(wcss, places, strict=True):
        wcs.wcs.crval, wcs.wcs.cd = wcss[0].wcs.crval + place, wcss[0].wcs.cd
    sky = Stars.field(512, seed=0)

    def seen(wcs, shape):
        world = wcs.all_pix2world(*np.indices(shape)[::-1], 0)
        return sky(*wcss[0].all_world2pix(*world, 0, tolerance=1e-7))

    frames = ccds([seen(wcs, (512, 512)) for wcs in wcss])
    for frame, wcs in zip(frames, wcss, strict=True):
        frame.wcs = wcs
    result = FourierCombiner(frames, offsets="wcs", **EXACT).combine(conserve_flux=False)
    found = error(result, sky(*output_grid(result)))
    print(f"error {found:.2g}")
    assert found < 3e-3
