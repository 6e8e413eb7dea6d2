"""ROS messages from our values. The other direction needs no ROS, and is in `sensors`."""

import array
from collections.abc import Iterable

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    PoseStamped,
    PoseWithCovariance,
    Quaternion,
    TransformStamped,
    Vector3,
)
from geometry_msgs.msg import Pose as PoseMessage
from nav_msgs.msg import Odometry, Path
from scipy.special import expit
from sensor_msgs.msg import CameraInfo, PointCloud2, PointField
from sensor_msgs.msg import Image as ImageMessage
from std_msgs.msg import Header

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses, stereo_info
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.msg import KeyframeId, LoopCandidate, LoopClosure
from catslam_ros.records.closures import Closure, Hypothesis


def time(stamp_ns: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp_ns), 10**9)
    return Time(sec=seconds, nanosec=nanoseconds)


def header(stamp_ns: int, frame: str) -> Header:
    return Header(stamp=time(stamp_ns), frame_id=frame)


def pose(xyz_quat: Iterable[float]) -> PoseMessage:
    x, y, z, qx, qy, qz, qw = map(float, xyz_quat)
    return PoseMessage(
        position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw)
    )


def path(frame: str, stamps_ns: Iterable[int], frame_from_base: Pose) -> Path:
    """It takes the stamp of its last pose."""
    rows = poses.to_xyz_quat(frame_from_base).tolist() if len(frame_from_base) else []
    stamped = [
        PoseStamped(header=header(stamp_ns, frame), pose=pose(values))
        for stamp_ns, values in zip(stamps_ns, rows, strict=True)
    ]
    return Path(header=stamped[-1].header if stamped else header(0, frame), poses=stamped)


def pose_with_covariance(parent_from_child: Pose, covariance: Array) -> PoseWithCovariance:
    """Ours acts in the child's axes, and ROS's in the parent's."""
    turn = np.kron(np.eye(2), parent_from_child[:3, :3])
    return PoseWithCovariance(
        pose=pose(poses.to_xyz_quat(parent_from_child)),
        covariance=(turn @ covariance @ turn.T).ravel(),
    )


def transform(
    stamp_ns: int, parent: str, child: str, xyz_quat: Iterable[float]
) -> TransformStamped:
    x, y, z, qx, qy, qz, qw = map(float, xyz_quat)
    message = TransformStamped(header=header(stamp_ns, parent), child_frame_id=child)
    message.transform.translation = Vector3(x=x, y=y, z=z)
    message.transform.rotation = Quaternion(x=qx, y=qy, z=qz, w=qw)
    return message


def image(pixels: Image, header: Header, colour: str = "rgb8") -> ImageMessage:
    """Grey, depth in float32 metres, or of three channels in the encoding `colour`."""
    height, width = pixels.shape[:2]
    plain = "32FC1" if pixels.dtype == np.float32 else "mono8"
    message = ImageMessage(header=header, encoding=plain if pixels.ndim == 2 else colour)
    message.height = height
    message.width = width
    message.step = pixels[:1].nbytes
    message.data = array.array("B", pixels.tobytes())
    return message


def calibration(info: stereo_info.CameraInfo, header: Header) -> CameraInfo:
    message = CameraInfo(header=header, width=info.width, height=info.height)
    message.distortion_model = info.distortion_model
    message.k, message.d, message.r, message.p = (
        list(map(float, values)) for values in (info.k, info.d, info.r, info.p)
    )
    return message


def camera_info(camera: Camera, stamp_ns: int, frame: str) -> CameraInfo:
    return calibration(stereo_info.info_from_camera(camera), header(stamp_ns, frame))


def stereo_infos(camera: StereoCamera, stamp_ns: int, frames: Iterable[str]) -> list[CameraInfo]:
    """The left and the right CameraInfo."""
    sides = zip(stereo_info.infos_from_stereo(camera), frames, strict=True)
    return [calibration(info, header(stamp_ns, frame)) for info, frame in sides]


def odometry(stamp_ns: int, frame: str, base_frame: str, xyz_quat: Iterable[float]) -> Odometry:
    message = Odometry(header=header(stamp_ns, frame), child_frame_id=base_frame)
    message.pose.pose = pose(xyz_quat)
    return message


def point_cloud(header: Header, points: Array, **channels: Array) -> PointCloud2:
    """x, y, z and any further channels, all as float32."""
    rows = np.column_stack([points, *channels.values()]).astype("<f4")
    message = PointCloud2(header=header, height=1, width=len(rows), is_dense=True)
    message.fields = [
        PointField(name=name, offset=4 * column, datatype=PointField.FLOAT32, count=1)
        for column, name in enumerate(["x", "y", "z", *channels])
    ]
    message.point_step = 4 * rows.shape[1]
    message.row_step = rows.nbytes
    message.data = array.array("B", rows.tobytes())
    return message


def keyframe_id(session: int, index: int, stamp_ns: int) -> KeyframeId:
    return KeyframeId(session=session, index=index, stamp=time(stamp_ns))


def loop_candidate(
    guess: Hypothesis | Closure, query: KeyframeId, match: KeyframeId, base_frame: str
) -> LoopCandidate:
    return LoopCandidate(
        header=Header(stamp=query.stamp, frame_id=base_frame),
        query=query,
        match=match,
        probability=float(expit(guess.log_odds)),
        log_odds=float(guess.log_odds),
        reversed=bool(guess.reversed),
    )


def loop_closure(
    closure: Closure, query: KeyframeId, match: KeyframeId, base_frame: str, withdrawn: bool
) -> LoopClosure:
    candidate = loop_candidate(closure, query, match, base_frame)
    return LoopClosure(
        **{name: getattr(candidate, name) for name in candidate.get_fields_and_field_types()},
        method=closure.method,
        inliers=closure.inliers,
        metric=closure.metric,
        relative_pose=pose_with_covariance(closure.match_from_query, closure.covariance),
        withdrawn=withdrawn,
    )
