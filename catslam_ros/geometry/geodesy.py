"""Latitude and longitude on WGS 84, as metres on a level plane."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from catslam_ros.arrays import Array

DEGREE_M = 111_195.0


@dataclass(frozen=True)
class Datum:
    """The point at which a plane of east and north touches the ellipsoid.

    Altitude is kept apart, so a level road stays level however far it leads.
    """

    latitude: float
    longitude: float

    def to_plane(self, latitude: ArrayLike, longitude: ArrayLike) -> Array:
        """East and north, along the last axis."""
        from pymap3d import geodetic2enu  # Only a robot with a receiver needs it.

        east, north, _ = geodetic2enu(latitude, longitude, 0, self.latitude, self.longitude, 0)
        return np.stack([east, north], axis=-1)

    def to_degrees(self, east_north: Array) -> Array:
        """Latitude and longitude, along the last axis."""
        from pymap3d import enu2geodetic

        east, north = east_north[..., 0], east_north[..., 1]
        up = np.zeros_like(east)
        for _ in range(3):  # The ellipsoid falls away below the plane.
            *degrees, height = enu2geodetic(east, north, up, self.latitude, self.longitude, 0)
            up = up - height
        return np.stack(degrees, axis=-1)

    def rough_distance_m(self, latitude: float, longitude: float) -> float:
        """To a point nearby, on a sphere."""
        east = math.remainder(longitude - self.longitude, 360) * math.cos(math.radians(latitude))
        return DEGREE_M * math.hypot(east, latitude - self.latitude)
