"""Fields whose offsets have to be found."""

import numpy as np
from scipy import special

from fourierdither._core.errors import warn
from fourierdither._core.parallel import Runner
from fourierdither._nddata.frames import to_frames
from fourierdither._preparation.placing import PlacingRequest, place_frames
from fourierdither._stars.finder import StarFinder
from fourierdither.datasets import simulate_field

from ..skies import dithers, observe, tangent_wcs


def misplaced_field(count, k, seed, *, wcs, **keywords):
    """Return the standard field with steps up to 12 px, and wrong headers or none."""
    offsets = dithers(count, k, seed, steps=6)
    field = simulate_field(subsample=k, offsets=offsets, seed=seed, **keywords)
    rng = np.random.default_rng(seed)
    for frame in field.frames:
        if wcs:
            frame.wcs.wcs.crpix += rng.normal(0, 0.12, 2)
        else:
            frame.wcs = None
    return field


def worst(combiner, offsets):
    return float(np.abs(combiner.offsets - offsets).max())


def turned(sky, degrees, centre, zoom=1.0):
    """Return a sky that appears turned counterclockwise, and enlarged, about a point."""
    cos, sin = np.cos(np.radians(degrees)) / zoom, np.sin(np.radians(degrees)) / zoom

    def view(x, y):
        x, y = x - centre, y - centre
        return sky(centre + cos * x + sin * y, centre - sin * x + cos * y)

    return view


class Camera:
    """A square detector at an offset and a roll, looking at a sky on the first frame's pixels."""

    def __init__(self, size, offset=(0, 0), roll=0.0, zoom=1.0, mirrored=False):
        self.size, self.offset, self.roll = size, np.array(offset, float), roll
        self.zoom, self.mirrored = zoom, mirrored

    def wcs(self, slip=(0, 0), twist=0.0):
        wcs = tangent_wcs(
            self.size, roll=self.roll + twist, scale=0.05 / self.zoom, shift=self.offset + slip
        )
        wcs.wcs.cd = wcs.wcs.cd * [-1 if self.mirrored else 1, 1]
        return wcs

    def pixels(self, places):
        return self.wcs().wcs_world2pix(tangent_wcs(self.size).wcs_pix2world(places, 0), 0)

    def places(self, pixels):
        return tangent_wcs(self.size).wcs_world2pix(self.wcs().wcs_pix2world(pixels, 0), 0)

    def light(self, places, fluxes, fwhm=1.5):
        """Return Gaussian stars; ``fwhm``, for both axes or for each, includes the pixel."""
        edges = np.arange(self.size + 1) - 0.5
        sigmas = np.sqrt((np.broadcast_to(fwhm, 2) / 2.355) ** 2 - 1 / 12)
        x, y = (
            np.diff(special.ndtr((edges - centres[:, None]) / sigma))
            for centres, sigma in zip(self.pixels(places).T, sigmas, strict=True)
        )
        return (y.T * fluxes) @ x


def star_list(rng, count, low, high, faintest=3, brightest=5):
    return rng.uniform(low, high, (count, 2)), 10 ** rng.uniform(faintest, brightest, count)


def placed(frames, offsets="auto", stars=None):
    """Return where a mosaic would put the frames, without the cost of making one."""
    request, said = PlacingRequest(offsets, 0, None, stars=stars), []
    read, finder = to_frames(frames, Runner()), StarFinder(Runner())
    placement = place_frames(frames, read, request, finder, Runner(), said)
    for remark in said:
        warn(*remark)
    return placement


def misses(placement, cameras):
    """Return each frame's largest miss at its corners, in the first frame's pixels."""
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * (cameras[0].size - 1.0)
    first = placement.maps[0]
    return np.array(
        [
            np.abs(first.locate(own(corners)) - camera.places(corners)).max() if own else np.inf
            for own, camera in zip(placement.maps, cameras, strict=True)
        ]
    )


def shoot(cameras, stars, rng, fwhms=(1.5,), header_errors=None):
    """Return frames without a WCS, or with errors of so many pixels and degrees in theirs."""
    widths = [fwhms[n % len(fwhms)] for n in range(len(cameras))]
    frames = observe([c.light(*stars, w) for c, w in zip(cameras, widths, strict=True)], rng)
    if header_errors is not None:
        slip, twist = header_errors
        for n, (frame, camera) in enumerate(zip(frames, cameras, strict=True)):
            frame.wcs = camera.wcs(rng.normal(0, slip, 2) * (n > 0), rng.normal(0, twist) * (n > 0))
    return frames


def report(found, limit):
    print(f"{found:.4f} px")
    assert found < limit
