"""catslam_ros and Nav2 together. docs/nav2.md shows it in use.

ros2 launch examples/nav2.launch.py image:=/camera/image_raw ros.scans:=/scan map:=office.catslam
"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.substitutions import LaunchConfiguration

from launch import LaunchDescription


def generate_launch_description():
    catslam = Path(get_package_share_directory("catslam_ros"))
    nav2 = Path(get_package_share_directory("nav2_bringup"))
    # We take the place of AMCL and the map server, so only Nav2's navigation half is started.
    navigation = IncludeLaunchDescription(
        str(nav2 / "launch" / "navigation_launch.py"),
        launch_arguments={"params_file": LaunchConfiguration("nav2_params")}.items(),
    )
    return LaunchDescription([
        DeclareLaunchArgument("nav2_params", default_value=str(nav2 / "params/nav2_params.yaml")),
        IncludeLaunchDescription(str(catslam / "launch" / "generic.launch.py")),
        GroupAction([navigation]),
    ])  # fmt: skip
