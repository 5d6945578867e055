"""The compiled loops of registration, against plain numpy and scipy."""

import numpy as np
import pytest
from scipy import ndimage, optimize

from fourierdither._stars.finder import _bin_running_median
from fourierdither._stars.peaks import find_peaks


@pytest.mark.parametrize("shape", [(12, 14), (11, 9)])
def test_the_binned_running_median(shape):
    image = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    ny, nx = shape[0] // 2, shape[1] // 2
    found = np.zeros((ny, nx), np.float32)
    _bin_running_median(image, np.empty((3, shape[1]), np.float32), found)
    for size in ((1, 3), (3, 1)):
        image = ndimage.median_filter(image, size, mode="mirror")
    wanted = image[: 2 * ny, : 2 * nx].reshape(ny, 2, nx, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_peak_is_the_top_of_the_smoothed_stamp_and_its_errors_are_true():
    y, x = np.mgrid[-7:8, -7:8]
    blend = sum(
        height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 3)
        for height, a, b in [(100, 0.3, -0.4), (60, 1.8, 0.9)]
    )
    stamps = blend + np.random.default_rng(0).normal(size=(2000, 15, 15))
    peaks = find_peaks(stamps, 1.0, np.zeros((2000, 2)), np.full(2000, 4.5))

    def depth(centre):
        window = np.maximum(1 - ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 4.5**2, 0) ** 6
        return -np.sum(window * stamps[0])

    np.testing.assert_allclose(peaks.centre[0], optimize.minimize(depth, (0, 0)).x, atol=1e-4)
    wanted = np.cov(peaks.centre.T)
    np.testing.assert_allclose(peaks.covariance.mean(axis=0), wanted, atol=0.08 * wanted.max())
