"""Where each sensor sits on the robot: from `ros.mounts`, from TF, or by assumption."""

from scipy.spatial.transform import Rotation

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.sensors.frames import FrameTree, Mount

_UPRIGHT = 0.95
"""A camera link's z axis is up, where an optical frame's is ahead."""


def given_mounts(entries: list[str]) -> dict[str, Mount]:
    """`base_from_optical` by camera name, from the entries of `ros.mounts`."""
    mounts = {}
    for name, *words in map(str.split, entries):
        numbers = list(map(float, words))
        turn = Rotation.from_euler("xyz", numbers[3:], degrees=True).as_matrix()
        pose = poses.compose(turn, numbers[:3]) @ poses.from_xyz_quat(LOOKING_FORWARD)
        mounts[name] = tuple(poses.to_xyz_quat(pose).tolist())
    return mounts


def locate(
    frames: FrameTree, base: str, frame: str, reference: tuple[str, Mount] | None
) -> Mount | None:
    """`reference` is the frame and the mount of a camera, for sensors that TF joins only to it."""
    if mount := frames.mount(base, frame, jointed=True):
        return mount
    if frame and reference and (offset := frames.mount(reference[0], frame)):
        pose = poses.from_xyz_quat(reference[1]) @ poses.from_xyz_quat(offset)
        return tuple(poses.to_xyz_quat(pose).tolist())
    return None


def camera_mount(
    frames: FrameTree, base: str, name: str, frame: str, reference: tuple[str, Mount] | None
) -> tuple[Mount, str]:
    """The mount, and what is wrong with it, if anything."""
    fix = f"or set ros.mounts to ['{name} X Y Z ROLL PITCH YAW']"
    link = f"static transform from '{base}' to '{frame}'"
    mount = locate(frames, base, frame, reference if reference and reference[0] != frame else None)
    if mount is None or frame == base:
        guess = f"{name} is taken to look forward from the base"
        return LOOKING_FORWARD, f"there is no {link}, so {guess}; publish one, {fix}"
    # A frame that is named as optical (REP 103) is believed, until `MountCheck` has seen it move.
    if poses.from_xyz_quat(mount)[2, 2] > _UPRIGHT and "optical" not in frame.lower():
        doubt = f"the {link} has {name} look straight up, so it may lack the optical rotation"
        return mount, f"{doubt}; stamp the images with an optical frame (z ahead, x right), {fix}"
    return mount, ""
