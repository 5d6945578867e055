"""What a user needs to measure a result, gathered for its file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from astropy.nddata import CCDData
from astropy.wcs.utils import pixel_to_pixel
from numpy.typing import NDArray

from .._core.geometry import Box, from_nodes
from .._core.pixel_map import PixelMap, nodes
from .._core.silence import silenced
from .._io.output.products import Products
from .._products.flags import MEANINGS, Discs
from .._products.maps import MapMaker, Maps, NoiseModel

if TYPE_CHECKING:
    from astropy.table import QTable

# The depth is the flux of a star that is measured to this many sigma.
_DEPTH_SIGMAS = 5.0
# A changing source is flagged out to this many FWHM, and to at least so many input pixels.
_FLAGGED_WIDTHS, _LEAST_FLAGGED = 2.0, 3.0


@dataclass(frozen=True, eq=False)
class Measures:
    """A result's maps, noise and sources."""

    maker: MapMaker
    radius: NDArray[np.float64]
    factor: NDArray[np.float64]
    sources: QTable
    depth: float
    """NaN without a PSF."""
    noise_scale: float
    """The sky's real noise over the frames' own figure."""

    @classmethod
    def of(
        cls, model: NoiseModel, sources: QTable, changing: Discs, psf: NDArray[np.floating] | None
    ) -> Measures:
        error = np.nan if psf is None else model.point_source_error(np.asarray(psf, float))
        noise = model.noise
        maker = model.map_maker(changing)
        return cls(maker, noise.radius, noise.factor, sources, _DEPTH_SIGMAS * error, model.scale)

    @property
    def cards(self) -> dict[str, tuple[float, str]]:
        """More cards for the image's header."""
        comment = "summed flux of a point source at 5 sigma"
        return {"FDDEPTH": (float(f"{self.depth:.4g}"), comment)} if self.depth > 0 else {}

    def products(self, maps: Maps) -> Products:
        """Return the extensions that go with these maps."""
        stated = self.maker.coverage.frames.has_variance
        return Products(
            maps.weight,
            stated,
            self.noise_scale,
            self.radius,
            self.factor,
            maps.flags,
            MEANINGS,
            self.sources,
        )

    def rectified(self, before: CCDData, after: CCDData) -> Measures:
        """Return the same for a superimage that has been resampled."""

        def moved(pixels: NDArray[np.float64]) -> NDArray[np.float64]:
            with silenced(Warning):
                return np.stack(pixel_to_pixel(before.wcs, after.wcs, *pixels.T)).T

        maker, whole = self.maker, Box.of(after.shape)
        forward = PixelMap.sampled(moved, *nodes(Box.of(before.shape)))
        grid = PixelMap.sampled(lambda p: maker.coverage.grid(forward.locate(p)), *nodes(whole))
        coverage = replace(maker.coverage, grid=grid, shape=after.shape)
        # Values were scaled to the new pixel's area, or else sums have changed.
        area, sums = after.meta["FDAREA"] / before.meta["FDAREA"], after.meta["FDFLUX"]
        y, x = (np.linspace(0, side - 1, len(maker.sigma)) for side in after.shape)
        old = forward.locate(np.stack(np.meshgrid(x, y), axis=-1)).reshape(-1, 2)
        pixels = (
            Box(0, 1, 0, 1).shifted(*p) for p in old.clip(0, np.subtract(before.shape, 1)[::-1])
        )
        sigma = np.reshape([from_nodes(p, maker.sigma, before.shape) for p in pixels], (len(y), -1))
        zoom = coverage.spacing / maker.coverage.spacing
        changing = Discs(forward(maker.changing.centres), maker.changing.radius / zoom)
        sources = self.sources.copy()
        sources["x"], sources["y"] = forward(np.column_stack([sources["x"], sources["y"]])).T
        for name in ("flux", "flux_err"):
            sources[name] = sources[name] / (1 if sums else area)
        return Measures(
            MapMaker(coverage, sigma * (area if sums else 1), changing),
            self.radius,
            np.interp(self.radius * zoom, self.radius, self.factor),
            sources,
            self.depth / (1 if sums else area),
            self.noise_scale,
        )


def changing_sources(sources: QTable, fwhm: NDArray[np.float64], subsample: float) -> Discs:
    """Return the discs to flag, given each frame's FWHM in input pixels, or NaN."""
    changes = np.asarray(sources["varies"] | sources["moves"] | sources["removed"], bool)
    width = np.median(fwhm[np.isfinite(fwhm)]) if np.isfinite(fwhm).any() else 0.0
    radius = max(_FLAGGED_WIDTHS * float(width), _LEAST_FLAGGED) * subsample
    # Half the diagonal reaches a pixel's centre from anywhere.
    return Discs(np.column_stack([sources["x"], sources["y"]])[changes], max(radius, 0.5**0.5))
