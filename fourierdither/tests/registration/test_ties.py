"""Frames tied to reference stars, against the stars' true places."""

import numpy as np
import pytest

from fourierdither import FourierDitherWarning, RegistrationError, read_frames
from fourierdither._core.parallel import Runner
from fourierdither._nddata.frames import to_frames
from fourierdither._registration.reference_stars import ReferenceStars
from fourierdither._stars.finder import StarFinder

from ..skies import BOX, add_cosmic_rays
from .helpers import Camera, placed, report, shoot, star_list

SIZE = 192


def catalogue(rng, places, fluxes, *, count=25, false=8, error=0.0):
    """Return some of the stars, with false rows, and many rows that are faint or off the field."""
    rows = rng.permutation(len(places))[:count]
    around = rng.uniform(-3 * SIZE, 4 * SIZE, (50 * count, 2))
    around = around[np.abs(around - SIZE / 2).max(axis=1) > SIZE]
    listed = np.vstack([places[rows], rng.uniform(0, SIZE, (false, 2)), around])
    brightness = np.r_[fluxes[rows], rng.choice(fluxes, len(listed) - len(rows))]
    return (listed + rng.normal(0, error, listed.shape))[np.argsort(-brightness)]


def rms_miss(placement, cameras, to_truth=lambda places: places):
    """Return the largest rms distance of any frame's pixels from their true places."""
    pixels, tie = np.indices((5, 5)).reshape(2, -1).T * SIZE / 4, placement.tie
    return max(
        np.sqrt(
            np.mean((to_truth(own(pixels) @ tie.matrix.T + tie.offset) - c.places(pixels)) ** 2) * 2
        )
        for own, c in zip(placement.maps, cameras, strict=True)
    )


def wrongly_pointed(rng, cameras, stars, slip=(6.4, -4.8), twist=0.05):
    """Return frames with wrong headers, and what takes a true place to the first one's plane."""
    frames = shoot(cameras, stars, rng)
    add_cosmic_rays(frames, rng, 0.002)
    for frame, camera in zip(frames, cameras, strict=True):
        frame.wcs = camera.wcs(slip + rng.normal(0, 0.3, 2), twist)
    true, stated = Camera(SIZE).wcs(), frames[0].wcs
    return (
        frames,
        lambda places: stated.wcs_world2pix(true.wcs_pix2world(places, 0), 0),
        lambda places: true.wcs_world2pix(stated.wcs_pix2world(places, 0), 0),
    )


def located(places):
    return ReferenceStars(places, np.zeros(len(places)), True)


@pytest.mark.parametrize(
    ("count", "slip", "twist"), [(4, (6.4, -4.8), 0.05), (1, (6.4, -4.8), 0.05), (2, (70, 45), 4)]
)
def test_wrong_headers(count, slip, twist):
    rng, cameras = np.random.default_rng(count), [Camera(SIZE, offset) for offset in BOX[:count]]
    stars = star_list(rng, 60, 0, SIZE, 3.7)
    frames, to_plane, to_truth = wrongly_pointed(rng, cameras, stars, slip, twist)
    placement = placed(frames, stars=located(to_plane(catalogue(rng, *stars))))
    report(rms_miss(placement, cameras, to_truth), 0.02)
    assert 17 <= placement.tie.count <= 25
    middle = np.full((1, 2), (SIZE - 1) / 2)
    np.testing.assert_allclose(placement.tie.shift, (to_plane(middle) - middle)[0], atol=0.02)


@pytest.mark.parametrize(
    ("count", "factor", "mirrored"),
    [(4, 3e-5 * np.exp(2.1j), True), (1, 40 * np.exp(-0.7j), False)],
)
def test_no_wcs_at_any_roll_scale_and_parity(count, factor, mirrored):
    rng, cameras = np.random.default_rng(count), [Camera(SIZE, offset) for offset in BOX[:count]]
    stars = star_list(rng, 60, 0, SIZE, 3.7)
    turn = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]]) * [
        1,
        1 - 2 * mirrored,
    ]
    listed = catalogue(rng, *stars) @ turn.T
    reference = ReferenceStars(listed, np.zeros(len(listed)), True, is_located=False)
    placement = placed(shoot(cameras, stars, rng), stars=reference)
    report(rms_miss(placement, cameras, lambda places: places @ np.linalg.inv(turn).T), 0.03)


def test_a_catalogue_that_is_good_only_to_pixels():
    rng, cameras = np.random.default_rng(0), [Camera(SIZE, offset) for offset in BOX[:2]]
    stars = star_list(rng, 40, 0, SIZE, 3.7)
    frames, to_plane, to_truth = wrongly_pointed(rng, cameras, stars)
    with pytest.warns(FourierDitherWarning, match="fix the corners of the field only to"):
        placement = placed(
            frames, stars=located(to_plane(catalogue(rng, *stars, count=40, error=1.5)))
        )
    assert rms_miss(placement, cameras, to_truth) < 1
    assert placement.tie.rms == pytest.approx(1.5 * np.sqrt(2), rel=0.3)
    np.testing.assert_allclose(placement.offsets, BOX[:2], atol=0.01)


def test_frames_that_do_not_touch_are_each_tied():
    rng, cameras = np.random.default_rng(0), [Camera(SIZE), Camera(SIZE, (-220, 10))]
    stars = star_list(rng, 120, (0, 0), (2.2 * SIZE, SIZE), 3.7)
    frames, to_plane, to_truth = wrongly_pointed(rng, cameras, stars)
    frames[1].wcs = cameras[1].wcs((-3, 2))
    placement = placed(frames, stars=located(to_plane(stars[0])))
    assert rms_miss(placement, cameras, to_truth) < 0.03


@pytest.mark.parametrize(("count", "has_wcs"), [(0, True), (3, True), (30, True), (500, False)])
def test_other_stars_are_refused(count, has_wcs):
    rng, cameras = np.random.default_rng(count), [Camera(SIZE)]
    stars = star_list(rng, 30, 0, SIZE, 3.7)
    frames = shoot(cameras, stars, rng, header_errors=(0, 0) if has_wcs else None)
    listed = stars[0][:3] if count == 3 else rng.uniform(0, SIZE, (count, 2))
    with pytest.raises(RegistrationError, match=rf"too few stars match.*: \d+ of the {count} ref"):
        placed(frames, stars=ReferenceStars(listed, np.zeros(count), False, has_wcs))


def test_real_tiles_with_spoilt_headers_come_back(real_data):
    frames, rng = read_frames(real_data / "twomass_m17"), np.random.default_rng(1)
    true, read = placed(frames, "wcs"), to_frames(frames, Runner())
    found = StarFinder(Runner()).find(read, {n: frame.box for n, frame in enumerate(read)})
    listed = np.vstack([own(found[n][0].pixels[:40]) for n, own in enumerate(true.maps)])
    for frame in frames:
        frame.wcs.wcs.crpix += rng.normal(0, 3, 2)
    plane, corners = placed(frames, "wcs").plane, [(0, 0), (0, 1023), (511, 0), (511, 1023)]
    placement = placed(frames, stars=located(plane.project(true.plane.directions(listed))))
    tie = placement.tie
    tied = np.array([own(corners) @ tie.matrix.T + tie.offset for own in placement.maps])
    misses = true.plane.project(plane.directions(tied)) - [own(corners) for own in true.maps]
    report(np.linalg.norm(misses, axis=-1).max(), 0.15)


def test_a_distortion_that_no_header_states():
    def barrel(places):
        arms = 2 * places / SIZE - 1
        return places + arms * np.sum(arms**2, axis=1, keepdims=True)

    rng = np.random.default_rng(0)
    places, fluxes = star_list(rng, 70, 8, SIZE - 8, 4)
    frames = shoot([Camera(SIZE)], (barrel(places), fluxes), rng, header_errors=(0, 0))
    placement = placed(frames, stars=located(places))
    found = placement.maps[0](barrel(places)) @ placement.tie.matrix.T + placement.tie.offset
    assert np.sqrt(2 * np.mean((found - places) ** 2)) < 0.02
