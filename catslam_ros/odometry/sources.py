"""The sources of odometry. Nothing else interprets the setting `odometry.source`."""

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.odometry.laser.source import LaserOdometry
from catslam_ros.odometry.lidar.source import LidarOdometry
from catslam_ros.odometry.protocol import Odometry
from catslam_ros.odometry.scanline import ScanlineOdometry, StepOdometry
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.odometry.wheels import ExternalOdometry

SOURCES: dict[str, type[Odometry]] = {
    "stereo": VisualOdometry,
    "laser": LaserOdometry,
    "lidar": LidarOdometry,
    "external": ExternalOdometry,
    "scanline": ScanlineOdometry,
    "steps": StepOdometry,
}


def source_of(config: Config) -> type[Odometry]:
    """The source that the settings name, with `auto` resolved for the cameras in `ros`."""
    return SOURCES[resolved(config, config.ros.has_pairs).odometry.source]


def is_fused(config: Config, has_imu: bool | None = None) -> bool:
    """Whether the odometry stage runs. `has_imu` is by default that of the settings."""
    source = source_of(config)
    has_imu = bool(config.ros.imu_topics) if has_imu is None else has_imu
    return source.has_own_node or (source.is_external and has_imu)


def tracks_pairs(config: Config) -> bool:
    """Whether that stage reads a live stereo or depth camera, and so is called stereo_odometry."""
    source = source_of(config)
    return source.needs_pairs or (source.has_own_node and config.ros.has_pairs)


def resolved(config: Config, has_pairs: bool) -> Config:
    """Replace `auto` for a live robot, which has a stereo or depth camera or its own odometry."""
    if config.odometry.source != "auto":
        return config
    chosen = config.odometry.model_copy(update={"source": "stereo" if has_pairs else "external"})
    return config.model_copy(update={"odometry": chosen})


def choose(
    setting: str,
    recording: object,
    has_pairs: bool,
    has_odometry: bool,
    is_video: bool,
    has_planar_laser: bool = False,
    has_lidar: bool = False,
) -> str:
    """Replace `auto` for a recording, or check that it has what the named source needs."""
    if setting == "auto":
        if has_planar_laser:
            return "laser"
        if has_lidar:
            return "lidar"
        if has_pairs and (is_video or not has_odometry):
            return "stereo"
        return "external" if has_odometry else "scanline" if is_video else "steps"
    if SOURCES[setting].is_external and not has_odometry:
        raise CatslamError(f"{recording} has no odometry; give it with --odometry FILE.tum")
    if SOURCES[setting].needs_pairs and not has_pairs:
        raise CatslamError(
            f"{recording} has no stereo camera, and no depth; leave odometry.source as auto"
        )
    if setting == "lidar" and not has_lidar:
        raise CatslamError(
            f"{recording} has no 3D lidar on a fixed mount; leave odometry.source as auto"
        )
    if setting == "laser" and not has_planar_laser:
        raise CatslamError(
            f"{recording} has no planar laser that is mounted level; leave odometry.source as auto"
        )
    return setting
