"""Each robot's arguments and drivers. Its settings are in config/ROBOT.yaml."""

from dataclasses import dataclass
from pathlib import Path

from catslam_ros.errors import CatslamError


@dataclass(frozen=True)
class Argument:
    """A launch argument."""

    default: str
    meaning: str


@dataclass(frozen=True)
class Robot:
    """A robot's launch profile: its arguments and drivers."""

    summary: str
    arguments: dict[str, Argument]
    drivers: tuple[str, ...] = ()


COMMON = {
    "namespace": Argument("", "Of every node and of its relative topics."),
    "namespace_tf": Argument("false", "Keep /tf and /tf_static in the namespace, as Nav2 does."),
    "use_sim_time": Argument("false", "Follow /clock."),
    "rviz": Argument("false", "Start RViz."),
    "params_file": Argument("", "Settings, in YAML, over those of the robot."),
    "map": Argument("", "The map to continue or begin. Empty begins one in $ROS_HOME/catslam."),
    "localize": Argument("false", "Find the robot in `map`, and add nothing to it."),
}
_ODOM = {"odom": Argument("", "The Odometry topic, or /tf. Short for `ros.odometry_topic`.")}
_SCAN = {"scan": Argument("", "LaserScan topics, as `a,b`, or `none`. Short for `ros.scans`.")}
_LIDAR = {
    "lidar": Argument(
        "", "3D lidars' PointCloud2 topics, as `a,b`. It sets `ros.clouds`, and lets them steer."
    )
}
_IMU = {"imu": Argument("", "The Imu topic, or two as `gyro,accel`. Short for `ros.imu`.")}
_GNSS = {"gnss": Argument("", "The NavSatFix topic. Short for `ros.gnss`.")}
_CAMERA = {
    "image": Argument(
        "", "The image topic, raw or compressed, or `none`. Short for `ros.cameras`."
    ),
    "camera_info": Argument("", "Its CameraInfo topic, if that is not beside `image`."),
    "depth": Argument(
        "", "Its depth topic, and those of further depth cameras, as `a,b`. Short for `ros.depth`."
    ),
}

ROBOTS = {
    "generic": Robot(
        "Any camera or laser, and any odometry.",
        COMMON | _CAMERA | _SCAN | _LIDAR | _ODOM | _IMU | _GNSS,
    ),
    "pioneer": Robot(
        "A Pioneer with wheel odometry, a laser, and one camera or a panoramic mirror.",
        COMMON | _CAMERA | _SCAN | _LIDAR | _ODOM | _IMU | _GNSS
        | {"mirror": Argument("false", "The camera looks into a panoramic mirror.")},
    ),
    "segway": Robot(
        "A Segway with a Bumblebee, a Ladybug, two lasers and wheel odometry.",
        COMMON | _ODOM | _IMU | _GNSS | {
            "drivers": Argument("true", "Start the Bumblebee's and the Ladybug's drivers."),
            "static_tf": Argument("true", "Publish where the sensors sit. False if a URDF does."),
        },
        drivers=("bumblebee_driver", "ladybug_driver"),
    ),
    "bag": Robot(
        "A bag, or any other recording, replayed through the nodes.",
        COMMON | {
            "use_sim_time": Argument("true", COMMON["use_sim_time"].meaning),
            "input": Argument("", "The recording."),
            "odometry": Argument("", "A TUM file of poses, in place of the recording's own."),
            "imu": Argument("", "A file of IMU samples, in place of the recording's own."),
            "gnss": Argument("", "A file of fixes, in place of the recording's own."),
            "rate": Argument("1", "Speed, relative to real time."),
            "replay": Argument("true", "Start `catslam replay`. False if you start it yourself."),
        },
    ),
}  # fmt: skip


def shared_folder() -> Path:
    """Holds config/ and rviz/: the checkout, or share/ of the prefix that we are installed in."""
    parents = Path(__file__).parents
    for folder in parents[3], *(prefix / "share" / "catslam_ros" for prefix in parents):
        if (folder / "rviz" / "catslam.rviz").is_file():
            return folder
    raise CatslamError("share/catslam_ros is not beside the installed package; install it again")
