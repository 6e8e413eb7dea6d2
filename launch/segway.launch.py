"""For the arguments: ros2 launch catslam_ros segway.launch.py --show-args"""

from catslam_ros.nodes.bringup.launch_description import launch_description


def generate_launch_description():
    return launch_description("segway")
