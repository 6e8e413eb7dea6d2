"""An IMU's track from a file: a data set's own, or that of `--imu`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import read_kitti_matrix, rigid
from catslam_ros.formats.image_files import find
from catslam_ros.formats.imu_file import read_imu_file
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.records.events import Sensors
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.frames import IDENTITY, Mount
from catslam_ros.sources.imu_track import ImuTrack

CALIBRATION_FILE, LABEL = "calib_imu.txt", "Tr_imu"


def read_imu(path: Path, name: str, mount: Mount = IDENTITY) -> ImuTrack:
    """Rows out of order are sorted. Those with NaN or a repeated time are left out."""
    track = ImuTrack(name, mount, *read_imu_file(path))
    count = len(track)
    if not len(track := track.rows(np.flatnonzero(np.isfinite(track.values).all(axis=1)))):
        raise CatslamError(f"{path} has NaN or infinity in every row; export it again")
    if back := np.count_nonzero(np.diff(track.stamps_ns) < 0):
        name_fault(
            "imu_order",
            f"{path}: the time goes back at {back} rows, so they are sorted; check the IMU's clock",
        )
    track = track.rows(np.unique(track.stamps_ns, return_index=True)[1])
    if skipped := count - len(track):
        name_fault(
            "imu_samples",
            f"{path}: skipped {skipped} of {count} rows for NaN or a repeated time; "
            "check the IMU's driver",
        )
    return track


def given_mount(path: Path, track: ImuTrack, sensors: Sensors, own: Sequence[ImuTrack]) -> Mount:
    """Where the IMU of `--imu` sits. A calibration beside the file leads to the first camera.

    With none, its axes are the base's, unless the file is one of the recording's `own`.
    """
    alike = (it.mount for it in own if np.array_equal(it.values, track.values))
    return calibrated_mount(path, sensors) or next(alike, IDENTITY)


def calibrated_mount(path: Path, sensors: Sensors) -> Mount | None:
    """By the calibration beside this file, if there is one."""
    if not (file := find(path.parent, CALIBRATION_FILE)):
        return None
    if (matrix := read_kitti_matrix(file, LABEL)) is None:
        raise CatslamError(
            f"{file} has no row {LABEL}; write the 3x4 transform from the IMU to the camera after "
            f"'{LABEL}:', or remove the file if the IMU has the base's axes"
        )
    cameras = (sensors.stereo.left,) if sensors.stereo else sensors.rig
    base_from_camera = poses.from_xyz_quat(cameras[0].mount if cameras else LOOKING_FORWARD)
    pose = base_from_camera @ rigid(matrix, f"{file} row {LABEL}")
    return tuple(poses.to_xyz_quat(pose).tolist())
