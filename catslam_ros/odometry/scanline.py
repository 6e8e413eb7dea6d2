"""Rough motion from video alone, by scanline intensity profiles (Milford and Wyeth 2008).

The sideways shift that best aligns two images' column sums gives the turn, and what still differs
gives a speed. That speed is perceptual: it is not in metres, but it repeats from pass to pass.
"""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from catslam_ros.arrays import Array, Image
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.odometry.protocol import NO_INFORMATION, Motion, Odometry
from catslam_ros.records.events import Event, Frame, Sensors

COLUMNS = 256
MAX_SHIFT = COLUMNS // 4
SHIFT_SIGMA = 2.0
"""The standard deviation of a measured shift, in columns."""
USUAL_FIELD_OF_VIEW_RAD = np.radians(65)
STEP_PER_DIFFERENCE = 6.0
"""Makes a car's steps roughly metres, so that the keyframe spacing means something."""
STILL_DIFFERENCE = 0.01
"""What sensor noise leaves between two profiles of one view."""
MAX_DIFFERENCE = 0.4
"""Beyond this the views have little in common, and the difference no longer grows with speed."""
BLANK_GREY_LEVELS = 0.5
"""A profile this flat shows nothing, and aligning it with a real one would invent a turn."""


class ScanlineOdometry(Odometry):
    """Monocular visual odometry from scanline intensity profiles, without metric scale."""

    is_metric = False
    is_planar = True
    label = "scanline"

    def __init__(self, config: Config, sensors: Sensors) -> None:
        camera = sensors.rig[0]
        columns = np.arange(COLUMNS, dtype=float)
        azimuths = columns * USUAL_FIELD_OF_VIEW_RAD / COLUMNS
        if camera.calibrated:
            across = (columns + 0.5) * camera.width / COLUMNS - 0.5
            rays = camera.bearings(np.column_stack([across, np.full(COLUMNS, camera.centre_px[1])]))
            azimuths = np.unwrap(np.arctan2(rays[:, 0], rays[:, 2]))
        # A turn moves a pinhole's edges further than its centre, so sample at equal angles.
        even, self._column_rad = np.linspace(azimuths[0], azimuths[-1], COLUMNS, retstep=True)
        self._samples = np.interp(even, azimuths, columns)
        self._previous: Array | None = None
        self._odom_from_base = np.eye(4)

    def add(self, event: Event, guess: Motion | None = None) -> Motion | None:
        """Only the turn has information, since the speed is not in metres."""
        if not isinstance(event, Frame):
            return None
        columns = _column_means(event.images[0], event.masks[0] if event.masks else None)[None]
        profile = cv2.resize(columns, (COLUMNS, 1), interpolation=cv2.INTER_AREA)[0]
        profile = np.interp(self._samples, np.arange(COLUMNS), profile)
        step = np.eye(4)
        information = np.zeros((6, 6))
        if profile.std() >= BLANK_GREY_LEVELS:
            # Standardised, so that a change of exposure is not taken for speed.
            profile = (profile - profile.mean()) / max(profile.std(), 1.0)
            if self._previous is not None:
                shift, difference = _align(self._previous, profile)
                moved = np.clip(difference - STILL_DIFFERENCE, 0, MAX_DIFFERENCE)
                # The scene slides to the right when the robot turns left.
                step = poses.from_planar(STEP_PER_DIFFERENCE * moved, 0, shift * self._column_rad)
                information[5, 5] = (SHIFT_SIGMA * self._column_rad) ** -2
                self._odom_from_base = self._odom_from_base @ step
            self._previous = profile
        return Motion.of(event.stamp_ns, self._odom_from_base, step, information)


class StepOdometry(Odometry):
    """One unit forward for each image, for stills too far apart to show any motion."""

    is_metric = measures_motion = False
    is_planar = True
    label = "steps"

    def __init__(self, config: Config, sensors: Sensors) -> None:
        self._frames = 0

    def add(self, event: Event, guess: Motion | None = None) -> Motion | None:
        if not isinstance(event, Frame):
            return None
        self._frames += 1
        pose, step = poses.from_planar(self._frames - 1, 0, 0), poses.from_planar(1, 0, 0)
        return Motion.of(event.stamp_ns, pose, step, NO_INFORMATION)


def _column_means(image: Image, mask: Array | None) -> Array:
    """A hidden pixel takes its row's mean, or the mask's outline would show in the profile."""
    if mask is None:
        return np.asarray(image.mean(axis=0, dtype=np.float32))
    size = COLUMNS, len(mask)
    small = cv2.resize(image.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    shown = cv2.resize(mask.astype(np.float32), size, interpolation=cv2.INTER_AREA) == 0
    counts = np.maximum(shown.sum(axis=1, keepdims=True), 1)
    rows = (small * shown).sum(axis=1, keepdims=True) / counts
    return np.asarray(np.where(shown, small, rows).mean(axis=0), np.float32)


def _align(before: Array, after: Array) -> tuple[float, float]:
    """How many columns the profile moved right, and the mean difference that remains."""
    shifted = sliding_window_view(np.pad(after, MAX_SHIFT, constant_values=np.nan), COLUMNS)
    differences = np.nanmean(np.abs(shifted - before), axis=1)
    if np.ptp(differences) < STILL_DIFFERENCE:  # Every shift fits alike.
        return 0.0, 0.0
    best = int(np.argmin(differences[1:-1])) + 1
    left, least, right = differences[best - 1 : best + 2]
    # An absolute difference has a V-shaped minimum, not a parabolic one.
    slope = max(left, right) - least
    fraction = np.clip((left - right) / (2 * slope), -0.5, 0.5) if slope > 0 else 0.0
    return float(best + fraction - MAX_SHIFT), float(least)
