"""What RViz draws of the landmark filter."""

import numpy as np
from geometry_msgs.msg import Vector3
from scipy.spatial.transform import Rotation
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from catslam_ros.arrays import Array, Pose
from catslam_ros.nodes.base import convert
from catslam_ros.nodes.outputs.markers import OTHER_WAY, SAME_WAY, marker, points

MAX_ELLIPSOIDS = 300
"""Each is a marker of its own, which is slow to send and to draw."""
_SIGMAS_95 = 2.795
_STROKE_M = 0.2


def belief(
    header: Header, particles: Pose, weights: Array, means: Array, covariances: Array
) -> MarkerArray:
    """Particles as strokes that rise with their weight, and landmarks as dots.

    The landmarks nearest the robot have their 95% ellipsoids too.
    """
    feet = particles[:, :3, 3]
    tips = feet + _STROKE_M * particles[:, :3, 0]
    tips[:, 2] += _STROKE_M * weights / weights.max()
    strokes = marker(header, "particles", Marker.LINE_LIST, _STROKE_M / 40, OTHER_WAY)
    strokes.points = points(np.stack([feet, tips], axis=1))
    drawn = [Marker(header=header, action=Marker.DELETEALL), strokes]
    if len(means):
        drawn.append(marker(header, "landmarks", Marker.POINTS, 0.02, SAME_WAY))
        drawn[-1].points = points(means)
        near = np.linalg.norm(means - weights @ feet, axis=1).argsort()[:MAX_ELLIPSOIDS]
        drawn += _ellipsoids(header, means[near], covariances[near])
    return MarkerArray(markers=drawn)


def _ellipsoids(header: Header, means: Array, covariances: Array) -> list[Marker]:
    variances, axes = np.linalg.eigh(covariances)
    axes *= np.sign(np.linalg.det(axes))[:, None, None]  # A reflection is no rotation.
    places = np.column_stack([means, Rotation.from_matrix(axes).as_quat()]).tolist()
    sizes_m = (2 * _SIGMAS_95 * np.sqrt(variances)).tolist()
    drawn = []
    for number, (place, (x, y, z)) in enumerate(zip(places, sizes_m, strict=True)):
        shape = marker(header, "ellipsoids", Marker.SPHERE, x, SAME_WAY)
        shape.id = number
        shape.pose = convert.pose(place)
        shape.scale = Vector3(x=x, y=y, z=z)
        shape.color.a = 0.4
        drawn.append(shape)
    return drawn
