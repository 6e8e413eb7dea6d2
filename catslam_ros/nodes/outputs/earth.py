"""Publishes the robot's corrected place on Earth, and serves `/fromLL` for Nav2's GPS waypoints."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from sensor_msgs.msg import NavSatFix, NavSatStatus

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.geodesy import Datum
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.odometry.planarity import flattened
from catslam_ros.odometry.wheels import step_variances
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.keyframes import VERTICAL_FACTOR, GeoPose
from catslam_ros.records.stages import DescribedFrame, Georeference, KeyframeResult

log = logging.getLogger(__name__)


class _Latest(NamedTuple):
    """The last keyframe on Earth. It is replaced whole, since another thread reads it."""

    stamp_ns: int
    geo_pose: GeoPose
    odom_from_base: Pose


class EarthOutputs:
    """`update` and `forget` may be called from any thread."""

    def __init__(self, node: StageNode) -> None:
        self._node = node
        self._fixes = node.advertise(NavSatFix, topics.CORRECTED_FIX, 10)
        self._latest: _Latest | None = None
        self._georeference: Georeference | None = None
        self._height_m = 0.0
        self._service: Any = None
        self._has_tried = False

    def update(self, frame: DescribedFrame, result: KeyframeResult) -> None:
        geo_pose = result.geo_pose
        self._latest = _Latest(frame.stamp_ns, geo_pose, frame.odom_from_base) if geo_pose else None
        self._georeference = result.georeference
        if result.anchored:
            self._height_m = result.map_from_base[2, 3]
        if geo_pose:
            self._node.health.show("gnss_sigma_m", f"{geo_pose.sigma_m:.2f}", is_urgent=False)

    def forget(self) -> None:
        """The map has been replaced."""
        self._latest = self._georeference = None

    def tick(self) -> None:
        """The service cannot report a failure, so it appears only once it has an answer."""
        if self._georeference is None or self._has_tried:
            return
        self._has_tried = True
        try:
            from robot_localization.srv import FromLL
        except ImportError:
            log.info("%s is not served, as robot_localization is not installed", topics.FROM_LL)
            return
        self._service = self._node.create_service(FromLL, topics.FROM_LL, self._on_from_ll)

    def close(self) -> None:
        if self._service:
            self._node.destroy_service(self._service)

    def publish(self, sample: OdometrySample, base_frame: str, unbroken_ns: int | None) -> None:
        """The base's place, if the odometry has run on unbroken from the last keyframe."""
        latest = self._latest
        if not latest or latest.stamp_ns < (unbroken_ns or 0):
            return
        if sample.stamp_ns < latest.stamp_ns or not self._fixes.get_subscription_count():
            return
        then = latest.geo_pose
        now = poses.from_xyz_quat(sample.xyz_quat)
        step = poses.invert(flattened(latest.odom_from_base)) @ flattened(now)
        moved = poses.from_planar(0, 0, then.heading_rad) @ step
        latitude, longitude = Datum(then.latitude, then.longitude).to_degrees(moved[:2, 3]).tolist()
        travel_m = poses.distance_m(step)
        variance = then.sigma_m**2 + (then.sigma_rad * travel_m) ** 2
        variance += step_variances(travel_m, 0.0, self._node.config.odometry)[0]
        fix = NavSatFix(
            header=convert.header(sample.stamp_ns, base_frame),
            status=NavSatStatus(status=NavSatStatus.STATUS_FIX, service=NavSatStatus.SERVICE_GPS),
            latitude=latitude,
            longitude=longitude,
            altitude=float(then.altitude_m + now[2, 3] - latest.odom_from_base[2, 3]),
            position_covariance=variance * np.diag([1, 1, VERTICAL_FACTOR**2]).ravel(),
            position_covariance_type=NavSatFix.COVARIANCE_TYPE_APPROXIMATED,
        )
        self._fixes.publish(fix)

    def _on_from_ll(self, request: Any, response: Any) -> Any:
        """Waypoints seldom have an altitude, so the point is put at the robot's own height."""
        asked = request.ll_point
        point = math.nan, math.nan, math.nan
        if not (abs(asked.latitude) <= 90 and abs(asked.longitude) <= 360):
            log.warning("%s was asked for a point that is not in degrees", topics.FROM_LL)
        elif georeference := self._georeference:
            east_north = georeference.datum.to_plane(asked.latitude, asked.longitude)
            level = georeference.earth_from_map[:2]
            x, y = np.linalg.solve(level[:, :2], east_north - level[:, 2:] @ [self._height_m, 1])
            point = float(x), float(y), float(self._height_m)
        else:
            log.warning("%s answers NaN, since this map has no place on Earth yet", topics.FROM_LL)
        response.map_point.x, response.map_point.y, response.map_point.z = point
        return response
