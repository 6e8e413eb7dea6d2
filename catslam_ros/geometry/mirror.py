"""The ring that a camera sees in a panoramic mirror, unwrapped into a `panorama` camera."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import least_squares

from catslam_ros.arrays import Array, Image
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera

MIN_WIDTH_PX = 16
ABOVE_BLACK = 10
"""Grey levels by which the ring must be lighter than its surround."""
MIN_ROUNDNESS = 0.6
"""The share of a ring's outline that must lie on a circle. Dark things in view dent the rest."""
_NO_RING = (
    "the image shows no light ring between a dark hub and a dark surround; "
    "set mirror.centre_px and mirror.radii_px"
)


@dataclass(frozen=True)
class Ring:
    """The annulus that a panoramic mirror fills in an image."""

    centre_px: tuple[float, ...]
    radii_px: tuple[float, ...]
    """Inner, then outer."""


class Unwrapper:
    """A remapping of a mirror's ring into an equirectangular panorama.

    It takes elevation to be linear in the radius, as it is in an equiangular mirror.
    """

    def __init__(
        self, ring: Ring, elevations_deg: tuple[float, ...], forward_deg: float, clockwise: bool
    ) -> None:
        """`elevations_deg` are seen at the ring's radii. `forward_deg` runs clockwise from the top
        of the image. `clockwise` says that what is further to the right lies clockwise in it.
        """
        (inner_px, outer_px) = ring.radii_px
        (inner_rad, outer_rad) = np.radians(elevations_deg)
        width = round(np.pi * (inner_px + outer_px))  # Keeps the resolution of the ring's middle.
        focal_px = width / (2 * np.pi)
        height = int(abs(outer_rad - inner_rad) * focal_px)
        if min(height, outer_px - inner_px) < MIN_WIDTH_PX:
            raise CatslamError(
                f"the panorama would be under {MIN_WIDTH_PX} pixels high; give mirror.radii_px as "
                "inner, outer, and mirror.elevations_deg as the two angles seen there"
            )
        centre_px = (width - 1) / 2, float(max(inner_rad, outer_rad) * focal_px - 0.5)
        self.camera = Camera(width, height, "panorama", (focal_px, focal_px), centre_px)
        azimuth = (np.arange(width) - centre_px[0]) / focal_px
        elevation = (centre_px[1] - np.arange(height)[:, None]) / focal_px
        radius_px = inner_px + (outer_px - inner_px) * (elevation - inner_rad) / (
            outer_rad - inner_rad
        )
        angle = np.radians(forward_deg) + (azimuth if clockwise else -azimuth)
        self._x = (ring.centre_px[0] + radius_px * np.sin(angle)).astype(np.float32)
        self._y = (ring.centre_px[1] - radius_px * np.cos(angle)).astype(np.float32)

    def unwrap(self, image: Image) -> Image:
        return np.asarray(cv2.remap(image, self._x, self._y, cv2.INTER_LINEAR))


def find_ring(
    image: Image, centre_px: tuple[float, ...] = (), radii_px: tuple[float, ...] = ()
) -> Ring:
    """Finds what is not given. The image's edges may cut the ring."""
    smooth = cv2.medianBlur(image, 5)
    lit = smooth > np.percentile(smooth, 2) + ABOVE_BLACK
    centre_px = centre_px or _centre(lit)
    height, width = image.shape
    if not (0 <= centre_px[0] < width and 0 <= centre_px[1] < height):
        raise CatslamError(
            f"the mirror's centre is outside the {width}x{height} image; set mirror.centre_px"
        )
    ring = Ring(centre_px, radii_px or _radii(lit, centre_px))
    if ring.radii_px[1] > np.hypot(width, height):
        raise CatslamError(
            f"the ring is larger than the {width}x{height} image; set mirror.radii_px"
        )
    return ring


def _centre(lit: Array) -> tuple[float, ...]:
    outlines, _ = cv2.findContours(lit.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    # The struts that hold a mirror cut its ring into parts.
    parts = [part[:, 0] for part in outlines if cv2.contourArea(part) > 0.01 * lit.size]
    if not parts:
        raise CatslamError(_NO_RING)
    filled = np.zeros(lit.shape, np.uint8)
    cv2.fillConvexPoly(filled, cv2.convexHull(np.vstack(parts)), (1,))
    rim = cv2.findContours(filled, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0][0][:, 0]
    rim = rim[((rim > 0) & (rim < np.subtract(lit.shape[::-1], 1))).all(axis=1)]
    if len(rim) < 10 * MIN_WIDTH_PX:
        raise CatslamError(_NO_RING)
    middle = rim.mean(axis=0)
    fit = least_squares(
        lambda circle: np.linalg.norm(rim - circle[:2], axis=1) - circle[2],
        [*middle, np.linalg.norm(rim - middle, axis=1).mean()],
        loss="cauchy",
    )
    if np.mean(np.abs(fit.fun) < 1 + 0.005 * fit.x[2]) < MIN_ROUNDNESS:
        raise CatslamError(_NO_RING)
    return tuple(fit.x[:2].tolist())


def _radii(lit: Array, centre_px: tuple[float, ...]) -> tuple[float, ...]:
    rows, columns = np.indices(lit.shape)
    radius_px = np.hypot(columns - centre_px[0], rows - centre_px[1]).astype(int).ravel()
    mostly_lit = np.bincount(radius_px, lit.ravel()) > np.bincount(radius_px) / 2
    found = np.flatnonzero(mostly_lit)
    if not len(found) or mostly_lit[:2].any() or mostly_lit[-1]:
        raise CatslamError(_NO_RING)
    return float(found[0]), float(found[-1] + 1)
