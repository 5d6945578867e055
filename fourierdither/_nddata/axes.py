"""What a WCS's longitude and latitude mean, so that they are kept or converted, never relabelled.

The names of the axes are those of Calabretta & Greisen 2002, A&A 395, 1077, and for the Sun those
of Thompson 2006, A&A 449, 791. astropy takes ecliptic axes for equatorial ones, and has no frame
for most others, so its own lookup is used only where it is known to be right.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy import coordinates
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.time import Time
from astropy.wcs import WCS
from astropy.wcs.utils import celestial_frame_to_wcs, wcs_to_celestial_frame
from astropy.wcs.wcsapi.high_level_api import values_to_high_level_objects
from numpy.typing import NDArray

from .._core.errors import RegistrationError

Array = NDArray[np.float64]

# The longitudes of the celestial sphere, which is seen from within: east is to the left of north.
_CELESTIAL = ("RA", "GLON", "ELON", "HLON", "SLON")
# Where the Sun was seen from, and the size of a planet.
_AUXILIARY = (
    *("rsun_ref", "dsun_obs", "crln_obs", "hgln_obs", "hglt_obs"),
    *("a_radius", "b_radius", "c_radius", "bdis_obs", "blon_obs", "blat_obs"),
)


@dataclass(frozen=True, eq=False)
class Axes:
    """The sky axes of a WCS."""

    wcs: Any
    """A FITS WCS, a slice of one, or any other whose world is a SkyCoord."""

    @cached_property
    def _fits(self) -> WCS | None:
        inner = self.wcs
        while inner is not None and not isinstance(inner, WCS):
            # Slicing an NDData wraps its WCS, and the wrapper does not show the names of the axes.
            low_level = getattr(inner, "low_level_wcs", inner)
            inner = getattr(inner, "_wcs", None) if low_level is inner else low_level
        return inner if inner is not None and inner.has_celestial else None

    @property
    def name(self) -> str:
        """What a message calls them."""
        if self._fits is None:
            return str(getattr(self.frame, "name", "unknown"))
        cards = self._fits.wcs
        return f"{cards.lngtyp}, {cards.lattyp}" + (f" ({cards.radesys})" if cards.radesys else "")

    @property
    def is_celestial_sphere(self) -> bool:
        """Whether they are fixed among the stars, and not on the Sun, a planet or the horizon."""
        return self._fits is None or self._fits.wcs.lngtyp in _CELESTIAL

    @cached_property
    def frame(self) -> BaseCoordinateFrame | None:
        """astropy's name for these axes; None if it cannot convert them to any others."""
        if self._fits is None:
            return _sky_coord(self.wcs, np.zeros(2)).frame.replicate_without_data()
        cards = self._fits.wcs
        if cards.lngtyp == "ELON":
            year = 2000.0 if np.isnan(cards.equinox) else cards.equinox
            return coordinates.BarycentricMeanEcliptic(equinox=Time(year, format="jyear"))
        if cards.lngtyp == "RA" and cards.radesys != "GAPPT":
            return wcs_to_celestial_frame(self._fits)
        known = {"GLON": coordinates.Galactic, "SLON": coordinates.Supergalactic}
        return known[cards.lngtyp]() if cards.lngtyp in known else None

    def same_as(self, other: Axes) -> bool:
        """Whether equal numbers on both mean one direction."""
        if self.wcs is other.wcs:
            return True
        if self._fits is None or other._fits is None:
            return False
        first, second = (
            (cards.lngtyp, cards.radesys, None if cards.radesys == "ICRS" else str(cards.equinox))
            for cards in (self._fits.wcs, other._fits.wcs)
        )
        return first == second

    def vectors(self, pixels: NDArray[Any], *, distorted: bool = True) -> Array:
        """Return the directions of the WCS's (..., 2) pixel positions, as (..., 3)."""
        if self._fits is None:
            return _vectors_of(_sky_coord(self.wcs, pixels))
        if self.wcs is self._fits and self.wcs.naxis == 2:
            convert = self.wcs.all_pix2world if distorted else self.wcs.wcs_pix2world
            world = convert(pixels.reshape(-1, 2), 0).T
        else:
            low_level = getattr(self.wcs, "low_level_wcs", self.wcs)
            further = [0] * (low_level.pixel_n_dim - 2)
            world = low_level.pixel_to_world_values(*pixels.reshape(-1, 2).T, *further)
        lng, lat = self._fits.wcs.lng, self._fits.wcs.lat
        if len(world) == 2:
            lng, lat = int(lng > lat), int(lat > lng)
        return unit_vectors(world[lng], world[lat]).reshape(*pixels.shape[:-1], 3)

    def converted(self, vectors: Array, to: Axes, label: str) -> Array:
        """Return directions on these axes, which are those of ``label``, on other axes."""
        if self.same_as(to):
            return vectors
        if self.frame is None or to.frame is None:
            raise RegistrationError(
                f"{label} has the axes {self.name}, which cannot be converted to {to.name}. Give "
                "all images axes of one kind."
            )
        return to.vectors_of(SkyCoord(*angles(vectors), unit="deg", frame=self.frame))

    def vectors_of(self, places: SkyCoord) -> Array:
        """Return the directions of positions on the sky."""
        if self.frame is None:
            raise RegistrationError(
                f"positions on the sky cannot be converted to the frames' axes, {self.name}. Give "
                "the frames a WCS in right ascension and declination."
            )
        return _vectors_of(places.transform_to(self.frame, merge_attributes=False))

    def new_wcs(self, centre: Array, projection: str = "TAN") -> WCS:
        """Return a WCS with these axes, longitude first, whose reference point is a direction."""
        if self._fits is None:
            wcs = celestial_frame_to_wcs(self.frame, projection)
        else:
            wcs, cards = WCS(naxis=2), self._fits.wcs
            wcs.wcs.ctype = [f"{name:-<4}-{projection}" for name in (cards.lngtyp, cards.lattyp)]
            wcs.wcs.radesys = cards.radesys
            if cards.radesys != "ICRS":
                wcs.wcs.equinox = cards.equinox
            if not self.is_celestial_sphere:
                wcs.wcs.name = cards.name  # it says how a planet's latitude is defined
                for key in _AUXILIARY:
                    if (value := getattr(cards.aux, key, None)) is not None:
                        setattr(wcs.wcs.aux, key, value)
        longitude, latitude = angles(centre)
        # On the Sun's disc, longitudes are small numbers of either sign.
        wcs.wcs.crval = longitude % 360 if self.is_celestial_sphere else longitude, latitude
        wcs.wcs.cunit = ["deg", "deg"]
        return wcs

    def north_up(self, pixel: NDArray[Any]) -> Array:
        """Return the signs of a north-up grid's steps in longitude and latitude.

        The Sun and the planets are not mirrored: they keep the hand that the WCS has at a pixel.
        """
        if self.is_celestial_sphere:
            return np.array([-1.0, 1.0])
        middle, right, above = self.vectors(pixel + np.array([(0, 0), (1, 0), (0, 1)]))
        return np.array([np.sign(np.cross(right - middle, above - middle) @ middle), 1.0])


def unit_vectors(longitude: Any, latitude: Any) -> Array:
    """Return the directions of angles in degrees, as (..., 3)."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def angles(vectors: Array) -> Array:
    """Return the longitudes and the latitudes of (..., 3) directions in degrees, as (2, ...)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def compass(direction: Array) -> Array:
    """Return rows of unit vectors: east, north, and the direction itself."""
    longitude, latitude = angles(direction)
    return unit_vectors(longitude + np.array([90, 0, 0]), [0, latitude + 90, latitude])


def pixels_at(wcs: WCS, vectors: Array) -> Array:
    """Return where (M, 3) directions on its own axes fall on a WCS; NaN where they have no place.

    A distortion is undone as far as that converges, which far from the image it may not.
    """
    world = angles(vectors).T[:, :: 1 if wcs.wcs.lng == 0 else -1]
    with np.errstate(all="ignore"):
        return np.asarray(wcs.all_world2pix(world, 0, quiet=True))


def _vectors_of(places: SkyCoord) -> Array:
    spherical = places.represent_as(coordinates.UnitSphericalRepresentation)
    return unit_vectors(spherical.lon.deg, spherical.lat.deg)


def _sky_coord(wcs: Any, pixels: NDArray[Any]) -> SkyCoord:
    """Return where pixels look, even outside the bounding box of a gwcs, where it would say NaN."""
    low_level, x, y = getattr(wcs, "low_level_wcs", wcs), pixels[..., 0], pixels[..., 1]
    if hasattr(wcs, "forward_transform") and low_level.pixel_n_dim == 2:
        values = [getattr(value, "value", value) for value in wcs(x, y, with_bounding_box=False)]
    else:
        further = [np.zeros_like(x)] * (low_level.pixel_n_dim - 2)
        values = low_level.pixel_to_world_values(x, y, *further)
    for item in values_to_high_level_objects(*values, low_level_wcs=low_level):
        if isinstance(item, SkyCoord):
            return item
    raise RegistrationError("the WCS gives no position on the sky.")
