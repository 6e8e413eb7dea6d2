"""A robot's `Sensors`, from what its cameras and /tf_static have said so far."""

from difflib import get_close_matches
from typing import Any

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.geometry.stereo_info import camera_from_info, stereo_from_infos
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.camera_input import CameraInput
from catslam_ros.nodes.inputs.static_frames import static_frames
from catslam_ros.records import Sensors
from catslam_ros.sensors import mounts
from catslam_ros.sensors.mounts import Mount


class Calibration:
    """With no `cameras`, the stereo camera's left recognises places."""

    def __init__(
        self,
        node: StageNode,
        stereo: list[CameraInput],
        cameras: list[CameraInput],
        lasers: tuple[str, ...],
    ) -> None:
        self._node, self._stereo, self._cameras, self._lasers = node, stereo, cameras, lasers
        ros = node.config.ros
        self._given = mounts.given_mounts(ros.mounts)
        names = [*ros.cameras, *([ros.stereo, stereo[0].name] if stereo else [])]
        if not names:
            raise CatslamError("ros.cameras is empty; name a camera, or set ros.stereo")
        for name in self._given.keys() - names:
            nearest = get_close_matches(name, names, 1, 0)[0]
            raise CatslamError(f"ros.mounts names no camera '{name}'; did you mean '{nearest}'?")
        if ros.stereo in self._given:
            self._given[stereo[0].name] = self._given[ros.stereo]
        self._placed = stereo[:1] + cameras
        self._last: tuple[Any, StereoCamera] | None = None
        self._laser_mounts: dict[str, Mount | None] = {}

    def connect(self) -> None:
        self._frames = static_frames(self._node)

    @property
    def has_images(self) -> bool:
        return all(camera.size for camera in self._stereo + self._cameras)

    def is_complete(self, base: str) -> bool:
        return (
            bool(base)
            and all(camera.info() for camera in self._stereo + self._cameras)
            and all(
                c.name in self._given or self._frames.mount(base, c.frame) for c in self._placed
            )
        )

    def sensors(self, base: str) -> Sensors:
        """Each call also reports what is missing."""
        found: list[Mount] = []
        for camera in self._placed:
            anchor = (self._placed[0].frame, found[0]) if found else None
            mount, fault = mounts.camera_mount(
                self._frames, base, camera.name, camera.frame, anchor
            )
            found.append(self._given.get(camera.name, mount))
            if fault and camera.name not in self._given:
                self._node.health.warn(fault, fault)
        self._anchor, self._laser_mounts = (self._placed[0].frame, found[0]), {}
        rig = tuple(map(self._camera, self._cameras, found[len(self._stereo[:1]) :]))
        stereo = self._stereo_camera(found[0]) if self._stereo else None
        return Sensors((stereo.left,) if stereo and not rig else rig, stereo, self._lasers)

    def laser_mount(self, base: str, frame: str) -> Mount | None:
        if not self._laser_mounts.get(frame):
            self._laser_mounts[frame] = mounts.locate(self._frames, base, frame, self._anchor)
        return self._laser_mounts[frame]

    def _camera(self, camera: CameraInput, mount: Mount) -> Camera:
        assert camera.size
        if (info := camera.info()) is None or not info.k[0]:
            fault = f"{camera.info_topic} {'has K = 0' if info else 'is silent'}"
            self._node.health.warn(fault, f"{fault}, so closures are not metric")
            return Camera(*camera.size, mount=mount)
        info = info.fitted(*camera.size, camera.info_topic)
        return camera_from_info(info, camera.info_topic, mount)

    def _stereo_camera(self, mount: Mount) -> StereoCamera:
        infos = []
        for camera in self._stereo:
            assert camera.size
            if (info := camera.info()) is None:
                raise CatslamError(f"stereo needs {camera.info_topic}, which is silent; publish it")
            infos.append(info.fitted(*camera.size, camera.info_topic))
        between = self._frames.mount(self._stereo[0].frame, self._stereo[1].frame)
        given = infos[0], infos[1], mount, between[0] if between else None
        if self._last is None or self._last[0] != given:
            self._last = given, stereo_from_infos(*given)
        return self._last[1]
