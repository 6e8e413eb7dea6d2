"""Loop closure and mapping for a camera and any odometry."""

from pkgutil import extend_path

# `catslam_ros.msg` is generated into the colcon install space. This lets a checkout find it there.
__path__ = extend_path(__path__, __name__)
