"""Coordinates: which column is which, their unit, and longitudes and latitudes on the globe."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats

EARTH_RADIUS_KM = 6371.0088

#: Longitudes that differ by less than this, in degrees, after whole turns, are one: 0.1 mm.
SAME = 1e-9

_AXES = {
    "lon": ("lon", "long", "lng", "längengrad", "laengengrad", "lengtegraad"),
    "lat": ("lat", "breitengrad", "breedtegraad"),
    # The short German and Dutch names also mean length and width, so they do not prove degrees.
    "x": ("x", "east", "easting", "e", "länge", "laenge", "lengte"),
    "y": ("y", "north", "northing", "n", "breite", "breedte"),
}

_UNITS = "km|m|cm|mm|[µμ]m|nm|ft|mi|miles|feet|metres|meters"
_LENGTH = re.compile(rf"[(\[\s_./]({_UNITS})\s*[)\]]?$")


def distance_unit(names: Sequence[Hashable], lonlat: bool) -> str | None:
    """The unit of distances: km on the globe, or the length that ends both coordinates' names."""
    units = {found and found[1] for found in (_LENGTH.search(str(name).strip()) for name in names)}
    return "km" if lonlat else units.pop() if len(units) == 1 else None


def axis_named(name: Hashable) -> str | None:
    """Whether a name such as ``decimalLatitude`` or ``Lon (°E)`` says "lon", "lat", "x" or "y"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())
    named = [axis for axis, spellings in _AXES.items() if set(words) & set(spellings)]
    named = [axis[:3] for axis in ("longitud", "latitud") if axis in "".join(words)] + named
    return named[0] if named else None


def are_reversed(names: Sequence[Hashable]) -> bool:
    """Whether two names say that the north-south coordinate comes first."""
    first, second = map(axis_named, names)
    says = first in ("lat", "y"), second in ("lon", "x")
    denies = first in ("lon", "x") or second in ("lat", "y")
    return not denies and (all(says) or first == "lat" or second == "lon")


def embed_lonlat(lon: Floats, lat: Floats) -> Floats:
    """Points on the Earth in three dimensions, in km.

    Their straight-line distances keep every Matérn correlation positive definite, which
    great-circle distances do only for ν ≤ ½. The two differ by 0.1% at 1,000 km.
    """
    ring = special.cosdg(lat)
    points = [ring * special.cosdg(lon % 360), ring * special.sindg(lon % 360), special.sindg(lat)]
    return EARTH_RADIUS_KM * np.column_stack(points) + 0.0


def facing_north(places: Floats, sites: Floats) -> Floats:
    """Rotate points of the Earth to the axes east, north and up at the middle of the sites."""
    up = (sites.min(axis=0) + sites.max(axis=0)) / 2
    up /= max(np.linalg.norm(up), 1e-300)
    east = np.array([-np.sin(turn := np.arctan2(up[1], up[0])), np.cos(turn), 0.0])
    # Without a matrix product, whose rounding could tell a site from a target at the same place.
    x, y, z = places.T
    return np.column_stack([a * x + b * y + c * z for a, b, c in (east, np.cross(up, east), up)])


def unwrapped(longitudes: Floats, sites: Floats) -> Floats:
    """Longitudes that run on across the sites' region, even if it spans the date line."""
    ring = np.sort(sites % 360)
    widest = np.diff(ring, append=ring[0] + 360).argmax()
    west = ring[(widest + 1) % ring.size]
    west = sites[(sites % 360 == west).argmax()]
    middle = west + (ring[widest] - west) % 360 / 2
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def as_fitted(longitudes: Floats, fitted: Floats) -> Floats:
    """Longitudes as the fitted ones are written: 255 for −105, and a site's own to the last bit."""
    known = np.unique(fitted)
    turns = np.floor((longitudes - (known[0] + known[-1]) / 2) / 360 + 0.5)
    inside = (known[0] <= longitudes) & (longitudes <= known[-1])
    moved = np.where(inside, longitudes, longitudes - 360 * turns)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, moved)]
    return np.where((moved != longitudes) & (np.abs(nearest - moved) < SAME), nearest, moved)


def in_one_convention(longitudes: Floats, in_trend: bool) -> Floats:
    """Longitudes with one spelling for each meridian and, for a trend, with no jump."""
    if np.ptp(longitudes) <= 180:
        return longitudes
    _, first, meridian = np.unique(np.round(longitudes % 360, 9) % 360, True, True)
    usual = longitudes[first][meridian]
    tidy = np.where(np.abs(usual - longitudes) > 180, usual, longitudes)
    joined = unwrapped(tidy, tidy)
    if not in_trend or not (np.ptp(joined) < 180 < np.ptp(tidy) or np.ptp(tidy) > 360):
        return tidy
    # Most records keep their spelling, unless that would leave both usual conventions.
    choices = [joined + turn for turn in (0, -360, 360) if np.abs(joined + turn).max() <= 360]
    best = max(
        choices or [tidy], key=lambda c: (c.min() >= -180, np.count_nonzero(np.abs(c - tidy) < 180))
    )
    return np.where(np.abs(best - tidy) < 180, tidy, best)
