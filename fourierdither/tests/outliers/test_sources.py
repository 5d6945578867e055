"""Light that is shaped like a star is kept whole or removed whole, and listed."""

import numpy as np
import pytest

from fourierdither import FourierCombiner, MosaicCombiner

from ..skies import dithered_wcs
from .helpers import BOX, EIGHT, MIDDLE, SIZE, STEADY, field_with, flux_at, rejected, stars

FLUX = 3e4
FLAGS = ["varies", "moves", "removed"]
# Sharp stars in an interlace, and well-sampled ones in a mosaic.
SETS = pytest.mark.parametrize(
    ("kind", "offsets", "sigma"), [(FourierCombiner, BOX, 0.55), (MosaicCombiner, EIGHT, 1.0)]
)


def changing(combiner):
    table = combiner.sources
    return table[table["varies"] | table["moves"] | table["removed"]]


def flags_of(row):
    return [name for name in FLAGS if row[name]]


def galaxy(offset):
    y, x = np.indices((SIZE, SIZE)) - (MIDDLE + offset + (2.5, 1))[::-1, None, None]
    return 400 * np.exp(-np.hypot(x, 1.5 * y) / 3)


@SETS
@pytest.mark.parametrize("event", ["ramp", "supernova", "step"])
def test_a_source_that_half_of_the_frames_show_is_kept_as_their_mean(kind, offsets, sigma, event):
    count = len(offsets)
    late = np.arange(count) >= count / 2
    flux = FLUX * {"ramp": np.linspace(0.5, 1.5, count), "supernova": 2 * late}.get(event, late | 1)
    places = MIDDLE + np.outer(late * (event == "step"), (1.0, 0.4))
    frames = field_with(lambda n, offset: stars(places[n] + offset, flux[n], sigma), offsets, sigma)
    combiner = rejected(kind, frames, offsets)
    assert flux_at(combiner.combine(), MIDDLE) == pytest.approx(FLUX, rel=0.05)
    (row,) = changing(combiner)
    assert flags_of(row) == ["moves" if event == "step" else "varies"]
    assert row["flux"].value == pytest.approx(FLUX, rel=0.05)
    assert len(combiner.sources) == len(STEADY) + 1


@SETS
@pytest.mark.parametrize("first", [2, 1])
def test_a_supernova_on_a_galaxy(kind, offsets, sigma, first):
    lit = np.arange(len(offsets)) >= first * len(offsets) / 4
    frames = field_with(
        lambda n, offset: galaxy(offset) + stars(MIDDLE + offset, FLUX * lit[n], sigma),
        offsets,
        sigma,
    )
    combiner = rejected(kind, frames, offsets)
    assert np.sum(combiner.outliers) < 2
    assert [row["varies"] for row in changing(combiner)] == [True]


@SETS
@pytest.mark.parametrize(("flux", "length"), [(2500, 0), (3e5, 0), (FLUX, 4)])
def test_a_flash_or_a_short_trail_in_one_frame_is_removed(kind, offsets, sigma, flux, length):
    trail = MIDDLE + np.outer(np.linspace(-0.5, 0.5, 9), (length, length / 3))
    light = stars(trail + offsets[1], flux / 9, sigma)
    combiner = rejected(kind, field_with(lambda n, _: (n == 1) * light, offsets, sigma), offsets)
    assert light[combiner.outliers[1]].sum() > 0.98 * flux
    assert sum(np.sum(found) for found in combiner.outliers) < combiner.outliers[1].sum() + 2
    (row,) = changing(combiner)
    assert flags_of(row) == ["removed"]
    assert row["flux"].value == pytest.approx(flux, rel=0.2 if length else 0.1)


@pytest.mark.parametrize(("speed", "kept"), [(1, 1), (6, 0)])
def test_an_asteroid_has_one_fate(speed, kept):
    places = MIDDLE + np.outer(np.arange(8) - 3.5, (speed, speed / 3)) * 0.8
    light = np.array([stars(place, FLUX, 0.6) for place in places + EIGHT])
    combiner = rejected(MosaicCombiner, field_with(lambda n, _: light[n]), EIGHT)
    assert 1 - light[np.array(combiner.outliers)].sum() / light.sum() == pytest.approx(
        kept, abs=0.02
    )
    assert {flag for row in changing(combiner) for flag in flags_of(row)} == {
        "moves" if kept else "removed"
    }


@pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])
def test_steady_stars_are_listed_where_the_result_has_them(kind):
    frames, wcss = field_with(lambda *_: 0, BOX), dithered_wcs(SIZE, BOX)
    for frame, wcs in zip(frames, wcss, strict=True):
        frame.wcs = wcs
    x, y = np.rint(STEADY[3] + BOX[2]).astype(int)
    frames[2].data[y, x : x + 3] += 9000
    frames[1].data[44, 40:44] += 3000
    combiner = rejected(kind, frames, "wcs")
    table, result = combiner.sources, combiner.combine()
    assert len(table) == len(STEADY)
    assert not len(changing(combiner))
    truth = wcss[0].pixel_to_world(*STEADY.T)
    order = [
        np.argmin(np.hypot(table["x"] - x, table["y"] - y))
        for x, y in np.transpose(result.wcs.world_to_pixel(truth))
    ]
    table = table[order]
    np.testing.assert_allclose([table["x"], table["y"]], result.wcs.world_to_pixel(truth), atol=0.2)
    np.testing.assert_allclose(table["ra"].value, truth.ra.deg, atol=2e-6, rtol=0)
    np.testing.assert_allclose(table["dec"].value, truth.dec.deg, atol=2e-6, rtol=0)
    assert table["flux"].unit == result.unit
    np.testing.assert_allclose(table["flux"].value, 4e4, rtol=0.03)
    assert np.all((table["flux_err"].value > 100) & (table["flux_err"].value < 400))
