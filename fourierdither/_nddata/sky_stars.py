"""Stars with known places on the sky, from a table or a SkyCoord, carried to any date.

A star at p at the epoch t0, with the proper motion m, is at p + m (t - t0) at the time t, and the
variance of that place is var(p) + var(m) (t - t0)^2. The parallax is not applied, since a header
seldom says where the telescope was; half its square is added to the variance.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._core.errors import some, warn
from .axes import Axes, angles, unit_vectors

Array = NDArray[np.float64]

# Names of columns, in lower case and without punctuation. Each list is in order of preference, and
# has the spellings of the Gaia archive, VizieR, IRSA, Pan-STARRS, Rubin and SExtractor.
_EQUATORIAL = (
    *(("ra", "dec"), ("raicrs", "deicrs"), ("raicrs", "decicrs"), ("ra", "de"), ("ra", "decl")),
    *(("radeg", "decdeg"), ("radeg", "dedeg"), ("ramean", "decmean"), ("coordra", "coorddec")),
    *(("raj2000", "dej2000"), ("raj2000", "decj2000"), ("ra2000", "dec2000"), ("ra2000", "de2000")),
    *(("alphawinj2000", "deltawinj2000"), ("alphaj2000", "deltaj2000"), ("alpha", "delta")),
    *(("alphasky", "deltasky"), ("xwinworld", "ywinworld"), ("xworld", "yworld")),
    ("rightascension", "declination"),
)
_GALACTIC = (("glon", "glat"), ("l", "b"))
_MOTIONS = (("pmra", "pmdec"), ("pmra", "pmde"), ("pmracosdec", "pmdec"))
_EPOCHS = ("refepoch", "epoch", "ep", "obstime")
_PARALLAXES = ("parallax", "plx")
_MAGNITUDE = re.compile(r"photgmeanmag|[a-z]{0,2}mag(nitude|auto|best|psf)?|[jhk]m|[a-z]meanpsfmag")
_FLUX = re.compile(r"photgmeanflux|(segment|kron)?flux(auto|fit)?")
_UNIT_IN_NAME = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
# VizieR states the epoch in a column's description, and astroquery in its metadata.
_STATED_EPOCH = re.compile(r"Ep(?:och)?\W{1,4}J?(\d{4}(?:\.\d+)?)")
_GAIA_DR3, _J2000 = 2016.0, 2000.0
_YEARS = (1800, 2200)  # a number outside these is no epoch
_MAS = float(u.mas.to(u.rad))


@dataclass(frozen=True, eq=False)
class SkyStars:
    """A row for each star, the brightest first if ``is_sorted``. Angles are in radians."""

    name: str
    """What a message calls them."""
    axes: Axes
    vectors: Array
    """(M, 3) directions on those axes."""
    variances: Array
    """Along either axis; 0 if none is stated."""
    is_sorted: bool
    target: Array | None = None
    """The direction of the moving target in an image that followed one."""


def plain_name(name: str) -> str:
    """Return a column's name in lower case, without punctuation or a unit in brackets."""
    return re.sub(r"[^a-z0-9]", "", _UNIT_IN_NAME.sub("", name).lower())


def position_columns(names: Iterable[str]) -> tuple[str, str] | None:
    """Return the plain names of the two columns of position, if these names include such."""
    plain = set(map(plain_name, names))
    return next((pair for pair in (*_EQUATORIAL, *_GALACTIC) if plain.issuperset(pair)), None)


def table_stars(table: Table | SkyCoord, name: str, year: float | None) -> SkyStars:
    """Return the stars of a catalogue as they stood in a Julian year, if that is known."""
    if isinstance(table, SkyCoord):
        table = Table({"position": table.reshape(-1)})
    columns = _Columns(table, name)
    pair = position_columns(columns.names)
    if coordinates := [one for one in table.itercols() if isinstance(one, SkyCoord)]:
        columns = columns.with_positions(coordinates[0]) if pair is None else columns
        pair = pair or ("ra", "dec")
    if pair is None:
        raise ValueError(
            f"{name} has no columns of position: its columns are {some(table.colnames) or 'none'}. "
            "Name them ra and dec, in degrees."
        )
    vectors = columns.directions(pair)
    variances = columns.variances(pair, u.mas) + np.nan_to_num(columns.parallaxes()) ** 2 / 2
    if pair not in _GALACTIC and (motions := columns.first_pair(_MOTIONS)):
        vectors, added = _carried(vectors, columns, pair, motions, year)
        variances = variances + added
    rows = np.flatnonzero(np.isfinite(vectors).all(axis=1))
    if not len(rows):
        raise ValueError(f"{name} has no row with a position in it.")
    if (faintness := columns.faintness()) is not None:
        rows = rows[np.argsort(faintness[rows], kind="stable")]
    return SkyStars(name, _icrs(), vectors[rows], variances[rows], faintness is not None)


def _carried(
    vectors: Array,
    columns: _Columns,
    pair: tuple[str, str],
    names: tuple[str, str],
    year: float | None,
) -> tuple[Array, Array | float]:
    """Return the directions in a year, and the variance that their motions add."""
    motions = np.array([columns.numbers(name, u.mas / u.yr) for name in names]).T * _MAS
    known = np.isfinite(motions).all(axis=1)
    if not motions[known].any():
        return vectors, 0.0
    if year is None:
        warn(
            f"the frames state no date, so the proper motions in {columns.label} are not applied. "
            "Give the frames a DATE-OBS or MJD-OBS card."
        )
        return vectors, 0.0
    years = year - columns.epochs(pair[0])
    # A star whose motion was not measured moves as the others do, give or take their scatter.
    variances = np.where(
        known, columns.variances(names, u.mas / u.yr), motions[known].var(0).mean()
    )
    motions[~known] = np.median(motions[known], axis=0)
    longitude, latitude = angles(vectors)
    east, north = unit_vectors(longitude + 90, 0 * latitude), unit_vectors(longitude, latitude + 90)
    moved = vectors + years[:, None] * (motions[:, :1] * east + motions[:, 1:] * north)
    return moved / np.linalg.norm(moved, axis=1, keepdims=True), variances * years**2


@dataclass(frozen=True)
class _Columns:
    """A table's columns by their plain names, as numbers. What is missing is NaN."""

    table: Table
    label: str

    @property
    def names(self) -> dict[str, str]:
        return {plain_name(name): name for name in reversed(self.table.colnames)}

    def first(self, names: Iterable[str]) -> str | None:
        return next(filter(self.names.__contains__, names), None)

    def first_pair(self, pairs: Sequence[tuple[str, str]]) -> tuple[str, str] | None:
        return next((pair for pair in pairs if set(pair) <= set(self.names)), None)

    def with_positions(self, stars: SkyCoord) -> _Columns:
        """Return these columns and those that a SkyCoord stands for."""
        table, icrs = Table(self.table, copy=False), stars.icrs
        table["ra"], table["dec"] = icrs.spherical.lon.deg, icrs.spherical.lat.deg
        if "s" in icrs.data.differentials:
            table["pmra"], table["pmdec"] = icrs.pm_ra_cosdec, icrs.pm_dec
            if stars.obstime is not None:
                table["ref_epoch"] = np.broadcast_to(stars.obstime.jyear, len(table))
        return replace(self, table=table)

    def numbers(self, name: str, unit: u.UnitBase | None = None, *, hours: bool = False) -> Array:
        """Return a column in a unit, which is also the one that it has if it states none."""
        column = self.table[self.names[name]]
        values = np.asarray(getattr(column, "unmasked", column))
        if values.ndim != 1:
            raise ValueError(f"the column {self.names[name]} of {self.label} has arrays in it.")
        factor = 1.0 if unit is None else self._factor(name, unit)
        if values.dtype.kind in "iuf":
            values = values.astype(float) * factor
        else:
            values = np.array([_number(cell, factor, hours) for cell in values.astype(str)], float)
        return np.where(getattr(column, "mask", False) | np.isinf(values), np.nan, values)

    def _factor(self, name: str, unit: u.UnitBase) -> float:
        own = getattr(self.table[self.names[name]], "unit", None)
        if own is None and (found := _UNIT_IN_NAME.search(self.names[name])):
            own = found[1]
        text = re.sub(r"(?i)\bdeg(ree)?s?\b", "deg", str(own or ""))
        own = u.hourangle if text in ("h", "hr", "hours") else u.Unit(text, parse_strict="silent")
        if isinstance(own, u.UnrecognizedUnit) or own == u.one:
            return 1.0
        if not own.is_equivalent(unit):
            raise ValueError(
                f"the column {self.names[name]} of {self.label} is in {own}, which is no kind of "
                f"{unit}. Correct its unit, or its name."
            )
        return float(own.to(unit))

    def directions(self, pair: tuple[str, str]) -> Array:
        """Return the ICRS direction of each row."""
        longitude = self.numbers(pair[0], u.deg, hours=pair not in _GALACTIC)
        latitude = self.numbers(pair[1], u.deg)
        if (beyond := np.abs(latitude) > 90).any():
            raise ValueError(
                f"{self.label} has {latitude[beyond][0]:g} in its column {self.names[pair[1]]}, "
                "which is beyond 90 degrees. Check the names and units of its columns."
            )
        if pair in _GALACTIC:
            return _icrs().vectors_of(SkyCoord(longitude, latitude, unit="deg", frame="galactic"))
        return unit_vectors(longitude, latitude)

    def variances(self, pair: tuple[str, str], unit: u.UnitBase) -> Array:
        """Return the mean square of two columns' errors, with mas turned into radians."""
        squares = []
        for name in pair:
            if own := self.first((f"{name}error", f"e{name}", f"{name}err", f"sig{name}")):
                # SIMBAD and Rubin state some errors in other ways than as angles.
                stated = getattr(self.table[self.names[own]], "unit", None)
                if stated is None or stated.is_equivalent(unit):
                    squares.append((self.numbers(own, unit) * _MAS) ** 2)
        found = np.mean(squares, axis=0) if squares else np.zeros(len(self.table))
        known = np.isfinite(found)
        return np.where(known, found, found[known].max(initial=0))

    def parallaxes(self) -> Array | float:
        name = self.first(_PARALLAXES)
        return self.numbers(name, u.mas) * _MAS if name else 0.0

    def faintness(self) -> Array | None:
        """Return what sorts the rows from bright to faint, if any column does."""
        plain = sorted(map(plain_name, self.table.colnames), key=lambda n: n[:1] not in ("p", "g"))
        for pattern, sign in ((_MAGNITUDE, 1), (_FLUX, -1)):
            for name in filter(pattern.fullmatch, plain):
                # VizieR calls the error of Gmag e_Gmag.
                if not name.startswith("e") and self.table[self.names[name]].ndim == 1:
                    return sign * self.numbers(name)
        return None

    def epochs(self, position: str) -> Array:
        """Return the Julian year to which each row's position refers."""
        info, years = self.table[self.names[position]].info, np.full(len(self.table), np.nan)
        meta = {plain_name(str(key)): value for key, value in self.table.meta.items()}
        if found := _STATED_EPOCH.search(f"{info.description} {info.meta}"):
            years[:] = float(found[1])
        elif name := self.first(_EPOCHS):
            column = self.table[self.names[name]]
            years[:] = column.jyear if isinstance(column, Time) else self.numbers(name)
        elif stated := next(filter(None, map(meta.get, _EPOCHS)), None):
            years[:] = stated.jyear if isinstance(stated, Time) else _number(str(stated))
        known = (years > _YEARS[0]) & (years < _YEARS[1])
        if known.any():
            return np.where(known, years, np.median(years[known]))
        year, whose = (_J2000, "J2000") if "2000" in position else (_GAIA_DR3, "Gaia DR3")
        warn(
            f"{self.label} has proper motions, but does not say for which year its positions "
            f"hold, so that of {whose} is taken, {year}. Give it a column ref_epoch."
        )
        return np.full(len(years), year)


def _number(cell: str, factor: float = 1.0, hours: bool = False) -> float:
    """Return a text as a number times ``factor``, or as a sexagesimal angle in degrees."""
    text = cell.strip(" '\"\N{DEGREE SIGN}").removeprefix("J").replace(",", ".")
    text = re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text)
    try:
        return float(text) * factor
    except ValueError:
        if not re.match(r"[+-]?\d{1,3}[ :hd\N{DEGREE SIGN}] ?\d", text):
            return np.nan
    try:
        return float(Angle(text, u.hourangle if hours and "d" not in text else u.deg).deg)
    except ValueError:
        return np.nan


@cache
def _icrs() -> Axes:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.set()
    return Axes(wcs)
