"""Nav2 on our map. docs/nav2.md explains it.

ros2 launch examples/nav2.launch.py image:=/camera/image_raw ros.scans:=/scan map:=office.catslam
"""

from catslam_ros.nodes.bringup.nav2_launch import nav2_launch_description


def generate_launch_description():
    return nav2_launch_description()
