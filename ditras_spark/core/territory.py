"""A table of locations as arrays, and zones over it. Kernels know a location by its row number."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ditras_spark.base.errors import DataError
from ditras_spark.base.geometry import EARTH_RADIUS_M, SPHERE, axes_of, points_of
from ditras_spark.base.provenance import Provenance
from ditras_spark.base.readings import IdColumn
from ditras_spark.core.arrays import Floats, Integers

NO_ZONE = -1


@dataclass(frozen=True, eq=False)
class Territory:
    """Where agents may go.

    Attributes:
        points: each location in space, in metres, one a row. Straight lines between them are
            distances on a plane, and chords on the sphere.
        spherical: whether the locations came as `lat`, `lon`.
        relevance: each location's weight as a destination.
        home_weights: each location's weight as a home.
    """

    points: NDArray[np.float64]
    spherical: bool
    relevance: NDArray[np.float64]
    home_weights: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.points)

    def straight_m(self, ground_m: float) -> float:
        """The straight line that spans a distance on the ground."""
        if not self.spherical:
            return ground_m
        half_angle = ground_m / (2 * EARTH_RADIUS_M)
        return float(2 * EARTH_RADIUS_M * np.sin(half_angle)) if half_angle < np.pi / 2 else np.inf


def territory_of(locations: pd.DataFrame) -> Territory:
    axes = axes_of(locations.columns)
    points = points_of(locations)
    home_column = "home_weight" if "home_weight" in locations else "relevance"
    home_weights = locations[home_column].to_numpy(np.float64, copy=True)
    if not home_weights.sum() > 0:
        raise DataError(
            f"No location has a {home_column} above 0, so agents have nowhere to live. "
            f"Give at least one location a positive {home_column}."
        )
    relevance = locations["relevance"].to_numpy(np.float64, copy=True)
    spherical = axes == SPHERE
    return Territory(_levelled(points) if spherical else points, spherical, relevance, home_weights)


def _levelled(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turns the globe to east, north and up at the territory, so that boxes fit it tightly."""
    x, y, z = points.mean(axis=0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    outward = points[:, 0] * np.cos(lon) + points[:, 1] * np.sin(lon)
    east = points[:, 1] * np.cos(lon) - points[:, 0] * np.sin(lon)
    north = points[:, 2] * np.cos(lat) - outward * np.sin(lat)
    up = points[:, 2] * np.sin(lat) + outward * np.cos(lat)
    return np.stack([east, north, up], axis=1)


@dataclass(frozen=True)
class Zones:
    """Cut k moves the points of one zone that lie above a value on an axis to zone k + 1."""

    cuts: tuple[tuple[int, int, float], ...]

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def of(self, points: Floats) -> Integers:
        """The zone of each point, one a row. They need not be those that the zones came from."""
        zone = np.zeros(len(points), np.int64)
        for new, (parent, axis, value) in enumerate(self.cuts, 1):
            zone[(zone == parent) & (points[:, axis] > value)] = new
        return zone


def median_cuts(points: Floats, weights: Floats, most_zones: int) -> Zones:
    """Each cut is at the weighted median, across the axis of most variance."""
    members, cuts = [np.flatnonzero(weights > 0)], list[tuple[int, int, float]]()
    while len(members) < most_zones:
        loads = [
            weights[m].sum() if len(m) and np.ptp(points[m], axis=0).any() else 0 for m in members
        ]
        if not max(loads):
            break
        parent = int(np.argmax(loads))
        own, weight = points[members[parent]], weights[members[parent]]
        variances = weight @ (own - weight @ own / weight.sum()) ** 2
        axis = int(np.argmax(variances * (np.ptp(own, axis=0) > 0)))
        order = np.argsort(own[:, axis], kind="stable")
        median = own[order[np.searchsorted(weight[order].cumsum(), weight.sum() / 2)], axis]
        value = float(min(median, np.unique(own[:, axis])[-2]))
        members.append(members[parent][own[:, axis] > value])
        members[parent] = members[parent][own[:, axis] <= value]
        cuts.append((parent, axis, value))
    return Zones(tuple(cuts))


@dataclass(frozen=True, eq=False)
class Zoning:
    """Which zone each location lies in, and what is known of the zones.

    Attributes:
        names: whole numbers or text, sorted.
        of_location: for each row of the locations, its zone's row or `NO_ZONE`.
        source: what to call the zones in messages.
        residents: of each zone, if given.
        jobs: of each zone, if given.
        residents_by_location: for each row of the locations, if each was given its own count.
            They add up to their zone's.
        jobs_by_location: if each was given its own count.
        school_places, school_places_by_location: like the jobs, for pupils.
        provenance: that of its table, if that came from one of our outputs.
        name_column: where the names came from.
    """

    names: pa.Array
    of_location: Integers
    source: str
    residents: Integers | None = None
    jobs: Floats | None = None
    residents_by_location: Integers | None = None
    jobs_by_location: Floats | None = None
    school_places: Floats | None = None
    school_places_by_location: Floats | None = None
    provenance: Provenance = field(default_factory=dict)
    name_column: IdColumn = field(default_factory=IdColumn)

    def __len__(self) -> int:
        return len(self.names)

    def names_by_location(self) -> pa.Array:
        """Null for a location in no zone."""
        return self.names.take(pa.array(self.of_location, mask=self.of_location == NO_ZONE))
