"""Which of a bag's topics come from one depth camera, by TF, since names follow no rule."""

from itertools import combinations

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.config import RosConfig
from catslam_ros.geometry import poses
from catslam_ros.sensors.encoding import BASE_FRAME
from catslam_ros.sensors.kinds.lasers import CLOUD
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sources.bag.image_streams import is_own_cloud, plain_name
from catslam_ros.sources.bag.survey import BagSurvey, Topic

HOUSING_M, HOUSING_RAD = 0.1, np.radians(10)
"""The lenses in one housing are nearer than this. An Azure Kinect's are 6 degrees apart."""
CLOUD_M = 0.03
"""A camera's cloud has its origin at one of its lenses. A lidar cannot be mounted so near."""


def share_housing(bag: BagSurvey, first: Topic, second: Topic) -> bool:
    """Where TF does not tell, a driver's namespace does: `NAMESPACE/STREAM/IMAGE`."""
    if (between := _between(bag, first.frame, second.frame)) is None:
        ours, theirs = (plain_name(topic).split("/")[:-2] for topic in (first, second))
        return bool(ours) and ours == theirs
    return poses.distance_m(between) < HOUSING_M and poses.angle_rad(between) < HOUSING_RAD


def face_apart(bag: BagSurvey, first: Topic, second: Topic) -> bool:
    """Whether TF shows that they do not share a housing."""
    is_known = _between(bag, first.frame, second.frame) is not None
    return is_known and not share_housing(bag, first, second)


def most_forward(bag: BagSurvey, ros: RosConfig, cameras: list[Topic]) -> Topic | None:
    """The one that looks most nearly ahead, or the first of equals. None if TF does not tell."""
    if not all(face_apart(bag, *two) for two in combinations(cameras, 2)):
        return None
    moved = (topic.frame for topic in (*bag.of_type(*ODOMETRY.types), *bag.tf_odometry.values()))
    for base in ros.base_frame, *moved, BASE_FRAME:
        mounts = (_between(bag, base, camera.frame) for camera in cameras)
        aheads = [round(mount[0, 2], 2) for mount in mounts if mount is not None]
        if len(aheads) == len(cameras):
            return cameras[int(np.argmax(aheads))]
    return None


def repeats_any(bag: BagSurvey, cloud: Topic, depths: list[Topic]) -> bool:
    """Whether a topic is a PointCloud2 that only repeats one of these depth images."""
    offsets = (_between(bag, cloud.frame, depth.frame) for depth in depths)
    return cloud.type == CLOUD and (
        any(is_own_cloud(bag, cloud, depth, depth) for depth in depths)
        or any(offset is not None and poses.distance_m(offset) < CLOUD_M for offset in offsets)
    )


def _between(bag: BagSurvey, first: str, second: str) -> Pose | None:
    mount = bag.frames.mount(first, second, jointed=True)
    return None if mount is None else poses.from_xyz_quat(mount)
