"""Light that changes over a drive, in ways that no gain undoes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from catslam_ros.arrays import Array

_BAND_STEP_M = 0.01
DUSK_S = 5.0
NIGHT_AMBIENT = 0.12
"""The share of the day's diffuse light that is left, once the camera has raised its gain."""


@dataclass(frozen=True, eq=False)
class Light:
    """The lighting and the camera's response at one instant."""

    sun: Array
    """Points at the sun, and is as long as the sun is strong."""
    ambient: float
    band_axis: Array
    """Takes a point's x, y, z, 1 to its index in `shadow_bands`."""
    exposure: float
    gamma: float
    darkness: float
    """0 by day, and 1 by night."""


@cache
def shadow_bands() -> Array:
    """The share of the sun that gets through, across soft stripes a few metres wide."""
    noise = gaussian_filter1d(np.random.default_rng(0).standard_normal(1 << 14), 130, mode="wrap")
    return np.asarray(0.6 + 0.4 * np.tanh(8 * (noise / noise.std() + 0.4)))


@dataclass(frozen=True)
class Daylight:
    """A model of daylight over time.

    The sun crosses a third of the sky in `sweep_s`: far faster than the real one.
    """

    seed: int
    sweep_s: float
    strength: float
    night_from_s: float = np.inf

    def at(self, time_s: float) -> Light:
        phases = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, 5)
        age = time_s / self.sweep_s
        height, cloud, exposure, gamma = np.sin(phases[1:] + age * np.array([3, 11, 17, 7]))
        azimuth, elevation = phases[0] + 2.1 * age, 0.7 + 0.2 * height
        level = np.array([np.cos(azimuth), np.sin(azimuth), 0])
        sun = np.cos(elevation) * level + [0, 0, np.sin(elevation)]
        # At right angles to the sun, so that the bands lie along its rays.
        across = np.cross(sun, [-level[1], level[0], 0.6])
        across /= np.linalg.norm(across) * _BAND_STEP_M
        strength = self.strength * (0.8 + 0.2 * cloud)
        darkness = float(np.clip(1 + (time_s - self.night_from_s) / DUSK_S, 0, 1))
        return Light(
            sun=(1 - darkness) * strength * sun,
            ambient=(1 - darkness * (1 - NIGHT_AMBIENT)) * (1.07 - 0.42 * strength),
            band_axis=np.append(across, 2.0**24),  # positive everywhere, so truncation is even
            exposure=1 + 0.15 * exposure,
            gamma=1 + 0.18 * gamma,
            darkness=darkness,
        )
