"""Every setting, once. The YAML files, `--set`, the ROS parameters and their reference read it."""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
)

from catslam_ros.errors import CatslamError

NO_DEPTH = "none"
NO_CAMERA = "none"
NO_IMU = "none"
NO_GNSS = "none"


class Section(BaseModel):
    """The base class of a group of settings: immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class KeyframeConfig(Section):
    """Settings of keyframe selection."""

    spacing_m: float = Field(
        default=0.5,
        gt=0,
        description="Distance between keyframes at 1 m/s. It follows the square root of the "
        "speed, down to half this value.",
    )
    turn_deg: float = Field(
        default=12.0,
        gt=0,
        le=180,
        description="Turn that makes a keyframe. The parallax of a near scene counts toward it.",
    )


class WordConfig(Section):
    """Settings of feature extraction and the vocabulary."""

    features: int = Field(default=800, ge=50, le=5000, description="Corners sought in a keyframe.")
    vocabulary: str = Field(
        default="", description="A file from `catslam train`. Empty means the shipped words."
    )


class OdometryConfig(Section):
    """Settings of the odometry source and its noise model."""

    source: Literal["auto", "stereo", "laser", "lidar", "external", "scanline", "steps"] = Field(
        default="auto",
        description="The sensor that has the last word. `external` is the odometry file or topic, "
        "with any IMU. `stereo` adds a stereo or a depth camera to those, and `laser` adds planar "
        "lasers to all three, as `lidar` does 3D ones. With none of them, `scanline` estimates "
        "rough motion from video, and "
        "`steps` makes every image a keyframe. `auto` uses all that a recording or a launch file "
        "has; for a node it is `stereo` if `ros.stereo` or `ros.depth` is set, and else "
        "`external`.",
    )
    file_frame: Literal["auto", "base", "camera"] = Field(
        default="auto",
        description="Whose poses `--odometry` holds: the base's, with x ahead and z up, or the "
        "first camera's, with z ahead and y down as in KITTI. `auto` tells by how they move.",
    )
    translation_noise_m: float = Field(
        default=0.05, gt=0, description="Standard deviation of the position after one metre."
    )
    rotation_noise_deg: float = Field(
        default=0.3, gt=0, description="Standard deviation of the heading after one metre."
    )


class DetectorConfig(Section):
    """Settings of the loop-closure detector."""

    @field_validator("model", mode="before")
    @classmethod
    def _read_off(cls, value: object) -> object:
        """YAML reads a bare `off` as false."""
        return "off" if value is False else value

    method: Literal["catslam", "fabmap"] = Field(
        default="catslam", description="The particle filter, or FAB-MAP as a baseline."
    )
    weighting: Literal["combined", "vision", "odometry"] = Field(
        default="combined", description="What weighs CAT-SLAM's particles."
    )
    model: str = Field(
        default="auto",
        min_length=1,
        description="The pretrained model whose patch features recognise a place in other light. "
        "`auto` uses it if `catslam setup` has put it on this machine, `off` never does, and "
        "anything else is its folder.",
    )
    particles: int = Field(default=1000, ge=10, le=100_000, description="Size of the filter.")
    as_published: bool = Field(
        default=False,
        description="Leave out everything that is not in the papers. See config/published.yaml.",
    )
    likelihood: Literal["chow_liu", "naive_bayes"] = Field(
        default="chow_liu",
        description="Whether to use the vocabulary's tree. Only a trained vocabulary has one.",
    )
    new_place: Literal["mean_field", "sampled"] = Field(
        default="sampled",
        description="The new-place model of FAB-MAP, and of CAT-SLAM as published.",
    )
    miss_probability: float = Field(
        default=0.9, ge=0.1, le=0.99, description="Chance that a word which is there is not seen."
    )
    translation_sigma_m: float = Field(
        default=0.0,
        ge=0,
        description="How far one step may differ between two passes. 0 follows the step's length.",
    )
    rotation_sigma_rad: float = Field(
        default=0.0,
        ge=0,
        description="How far one turn may differ between two passes. 0 follows the turn's size.",
    )
    radius_m: float = Field(
        default=0.0,
        ge=0,
        description="Path length on each side that counts as one place. 0 means three keyframes.",
    )


class VerifierConfig(Section):
    """Settings of geometric verification."""

    max_distance_m: float = Field(
        default=5.0, gt=0, description="Keyframes further apart than this are not the same place."
    )


class MappingConfig(Section):
    """Settings of the occupancy grid and the point cloud."""

    cell_m: float = Field(default=0.1, ge=0.02, le=5, description="Side of the grid's cells.")
    headroom_m: float = Field(
        default=1.8, gt=0, description="What is higher above the ground is no obstacle in the grid."
    )
    step_m: float = Field(
        default=0.05,
        gt=0,
        le=1,
        description="The highest step, up or down, that the robot can drive over.",
    )
    label_model: str = Field(
        default="", description="A file from `catslam label train`, with which to label the cloud."
    )


class LandmarkConfig(Section):
    """Settings of the landmark particle filter."""

    particles: int = Field(
        default=80, ge=2, le=2000, description="Size of the filter. Each has a map of its own."
    )


class FirewireConfig(Section):
    """Settings that the FireWire camera drivers share."""

    guid: str = Field(
        default="",
        pattern="^([0-9a-fA-F]{16})?$",
        description="The camera's 16 hexadecimal digits. Empty takes the only one of its kind.",
    )
    calibration: str = Field(
        default="", description="A folder with a camera_info YAML file named after each camera."
    )
    colour: bool = Field(default=False, description="Publish bgr8 instead of mono8.")


class BumblebeeConfig(FirewireConfig):
    """Settings of the Bumblebee driver."""

    swap: bool = Field(default=False, description="Exchange the left and right images.")
    full_size: bool = Field(
        default=False, description="Do not halve images that are over 640 pixels wide."
    )


class LadybugConfig(FirewireConfig):
    """Settings of the Ladybug driver."""

    rate_hz: float = Field(default=2.0, ge=0.01, le=30, description="Panoramas in a second.")
    layout: Literal["raw", "jpeg_descending", "jpeg_ascending"] = Field(
        default="raw",
        description="What the camera sends: Bayer images, or JPEG planes that are listed from "
        "camera 5 down or from camera 0 up.",
    )


def _none_or(count: int) -> AfterValidator:
    def check(values: list[float]) -> list[float]:
        if len(values) not in (0, count):
            raise ValueError(f"give {count} numbers, or none")
        return values

    return AfterValidator(check)


class MirrorConfig(Section):
    """Settings of the panoramic mirror unwrapper."""

    camera: str = Field(
        default="", description="The camera, if any, that looks into a panoramic mirror."
    )
    centre_px: Annotated[list[float], _none_or(2)] = Field(
        default=[], description="The ring's centre, as x and y. Empty finds it in the image."
    )
    radii_px: Annotated[list[Annotated[float, Field(ge=0)]], _none_or(2)] = Field(
        default=[], description="Its inner and outer radius. Empty finds them in the image."
    )
    elevations_deg: list[Annotated[float, Field(ge=-90, le=90)]] = Field(
        default=[-45.0, 15.0],
        min_length=2,
        max_length=2,
        description="The angles above the horizon that are seen at the inner and outer radius.",
    )
    forward_deg: float = Field(
        default=0.0, description="Where straight ahead is, clockwise from the top of the image."
    )
    clockwise: bool = Field(
        default=False,
        description="What is further to the robot's right lies clockwise in the image, as it does "
        "if the camera looks down.",
    )


_Placement = Annotated[list[float], _none_or(6)]
_PLACEMENT = (
    "Published on /tf_static, under the base: x, y, z in metres, roll, pitch, yaw in degrees. "
    "Or empty."
)


class StaticTfConfig(Section):
    """The sensor mounts that the static_tf node publishes."""

    bumblebee_link: _Placement = Field(default=[], description=_PLACEMENT)
    ladybug_link: _Placement = Field(default=[], description=_PLACEMENT)
    laser_left: _Placement = Field(default=[], description=_PLACEMENT)
    laser_right: _Placement = Field(default=[], description=_PLACEMENT)
    mirror_link: _Placement = Field(default=[], description=_PLACEMENT)


def _checked_mount(entry: str) -> str:
    if not re.fullmatch(r"\S+( +[-+]?(\d+\.?\d*|\.\d+)([eE]-\d+)?){6}", entry):
        raise ValueError("give a camera's name and six numbers: NAME X Y Z ROLL PITCH YAW")
    return entry


def _alone(none: str, what: str) -> AfterValidator:
    def check(names: list[str]) -> list[str]:
        if none in names and len(names) > 1:
            raise ValueError(f"give {what} or {none}, and not both")
        return names

    return AfterValidator(check)


class RosConfig(Section):
    """Settings of the nodes' topics, frames and life cycle."""

    autostart: bool = Field(
        default=True, description="Configure and activate at start, with no lifecycle manager."
    )
    cameras: Annotated[list[str], _alone(NO_CAMERA, "cameras")] = Field(
        default=["camera"],
        max_length=16,
        description="Each camera's namespace or image topic, raw or compressed. `none` means no "
        "camera.",
    )
    stereo: str = Field(
        default="",
        description="A stereo camera, if any: the namespace of its `left` and `right`, its left or "
        "`infra1` topic, or any two topics as `LEFT,RIGHT`.",
    )
    depth: str = Field(
        default="",
        description="Depth topics, raw or compressedDepth, as `A,B`. The first is that of the "
        "first of `ros.cameras`, or `none`. The rest only draw the map, as all do beside "
        "`ros.stereo` or with no camera. In a bag, empty finds them and `none` leaves them unused.",
    )
    mounts: list[Annotated[str, AfterValidator(_checked_mount)]] = Field(
        default=[],
        description="Where cameras sit on the base, overruling TF and publishing nothing. Each is "
        "`NAME X Y Z ROLL PITCH YAW` in metres and degrees, with NAME as in `ros.cameras` or "
        "`ros.stereo`, or a topic of `ros.depth` that only draws the map. Zero angles look "
        "forward; the optical rotation is added.",
    )
    scans: list[str] = Field(default=[], description="Topics of type LaserScan.")
    clouds: list[str] = Field(default=[], description="Topics of type PointCloud2.")
    imu: Annotated[list[str], _alone(NO_IMU, "topics")] = Field(
        default=[],
        max_length=2,
        description="The topic of type Imu, or two if the gyro and the accelerometer each have "
        "one. In a recording, empty finds it and `none` leaves it unused.",
    )
    gnss: list[str] = Field(
        default=[],
        max_length=1,
        description="The topic of type NavSatFix. In a bag, empty finds it and `none` leaves it "
        "unused.",
    )
    gnss_antenna_m: Annotated[list[float], _none_or(3)] = Field(
        default=[],
        description="Where the antenna sits on the base, as x, y and z. It overrules TF, and also "
        "serves `--gnss`.",
    )
    odometry_topic: str = Field(
        default="odom",
        min_length=1,
        description="The topic of type Odometry, or `/tf` to follow the odom frame.",
    )
    wheels: bool = Field(
        default=False,
        description="Beside our own odometry, the robot publishes `odom` and its TF. If false, "
        "our odometry sends odom -> base itself. With a laser it listens first, and sends it only "
        "if it hears no wheels.",
    )
    base_frame: str = Field(
        default="", description="Empty takes it from the odometry, or else means `base_link`."
    )
    map_frame: str = Field(default="map", min_length=1, description="The relaxed path's frame.")
    transform_tolerance_s: float = Field(
        default=0.3,
        ge=0,
        le=5,
        description="How far ahead map -> odom is dated, so that a lookup for now need not wait.",
    )
    map_file: str = Field(
        default="",
        description="The map to continue, or to begin if there is none. Empty keeps a temporary "
        "one, which `save_map` can copy.",
    )
    lossless: bool = Field(
        default=False,
        description="Queue all input and keep feedback in step, so that a replay is repeatable. "
        "The player must then pace itself, as `catslam run --ros` does.",
    )

    @field_validator("depth", mode="before")
    @classmethod
    def _joined(cls, value: object) -> object:
        """Several topics may come as a list too, as `ros.scans` does."""
        return ",".join(map(str, value)) if isinstance(value, list) else value

    @field_validator("depth")
    @classmethod
    def _has_none_first(cls, depth: str) -> str:
        if NO_DEPTH in split_list(depth)[1:]:
            raise ValueError(f"only the first topic may be {NO_DEPTH}")
        return depth

    @property
    def camera_names(self) -> list[str]:
        return [name for name in self.cameras if name != NO_CAMERA]

    @property
    def imu_topics(self) -> list[str]:
        return [topic for topic in dict.fromkeys(self.imu) if topic != NO_IMU]

    @property
    def gnss_topics(self) -> list[str]:
        return [topic for topic in self.gnss if topic != NO_GNSS]

    @property
    def has_camera(self) -> bool:
        return bool(self.camera_names or self.stereo)

    @property
    def own_depth(self) -> str:
        """The depth topic of the first camera, or else nothing."""
        first, *_ = *split_list(self.depth), NO_DEPTH
        return "" if first == NO_DEPTH or self.stereo or self.cameras == [NO_CAMERA] else first

    @property
    def depth_cameras(self) -> list[str]:
        """The depth topics that only draw the map."""
        topics = dict.fromkeys(split_list(self.depth))
        return [topic for topic in topics if topic not in (NO_DEPTH, self.own_depth)]

    @property
    def has_depth(self) -> bool:
        """Whether the first camera has."""
        return bool(self.own_depth)

    @property
    def has_pairs(self) -> bool:
        """Whether there is a stereo or a depth camera."""
        return bool(self.stereo) or self.has_depth


class Config(Section):
    """The whole configuration."""

    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of every random choice.")
    backend: Literal["graph", "landmarks"] = Field(
        default="graph",
        description="Loop closures and a pose graph, or a particle filter over stereo landmarks "
        "for a small space.",
    )
    localize: bool = Field(
        default=False, description="Find the robot in the map, and add nothing to it."
    )
    mask_images: list[str] = Field(
        default=[],
        description="Images that are black where a camera is to be ignored: one for each camera, "
        "with a stereo camera's left and right last. What is fixed in view is masked without them.",
    )
    depth_unit_m: float = Field(
        default=0.0,
        ge=0,
        description="The metres in one unit of a depth image. 0 means millimetres for integers, "
        "metres for floats, and 5,000 units a metre in a TUM RGB-D folder.",
    )
    keyframes: KeyframeConfig = KeyframeConfig()
    words: WordConfig = WordConfig()
    odometry: OdometryConfig = OdometryConfig()
    detector: DetectorConfig = DetectorConfig()
    verifier: VerifierConfig = VerifierConfig()
    landmarks: LandmarkConfig = LandmarkConfig()
    mapping: MappingConfig = MappingConfig()
    bumblebee: BumblebeeConfig = BumblebeeConfig()
    ladybug: LadybugConfig = LadybugConfig()
    mirror: MirrorConfig = MirrorConfig()
    static_tf: StaticTfConfig = StaticTfConfig()
    ros: RosConfig = RosConfig()

    @property
    def uses_patches(self) -> bool:
        """Whether the detector weighs patch features, given a model."""
        detector = self.detector
        is_ours = detector.method == "catslam" and not detector.as_published
        is_wanted = detector.model != "off" and detector.weighting != "odometry"
        return self.backend == "graph" and is_ours and is_wanted

    def flat(self) -> dict[str, Any]:
        """Every value under its dotted name."""
        return flatten(self.model_dump())

    def changes_from(self, other: "Config") -> list[str]:
        """The dotted names whose values differ."""
        before = other.flat()
        return [name for name, value in self.flat().items() if value != before[name]]

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with some values changed, given by dotted name or as nested sections."""
        values = self.flat()
        for name, value in flatten(changes).items():
            if inner := next((key for key in values if key.startswith(f"{name}.")), None):
                if value is None:  # In YAML, all of its lines may be commented out.
                    continue
                raise CatslamError(f"there is no setting '{name}'; set its keys, such as {inner}")
            if name not in values:
                nearest = get_close_matches(name, values, n=1, cutoff=0)[0]
                raise CatslamError(f"there is no setting '{name}'; did you mean '{nearest}'?")
            if value is None and not isinstance(values[name], list | str):
                raise CatslamError(f"setting {name} has no value; give one, or remove it")
            values[name] = type(values[name])() if value is None else value
        nested: dict[str, Any] = {}
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            (nested.setdefault(section, {}) if section else nested)[key] = value
        try:
            return Config.model_validate(nested)
        except ValidationError as error:
            first = error.errors()[0]
            name = ".".join(map(str, first["loc"]))
            reason = first["msg"].replace("Input", "it", 1).removeprefix("Value error, ")
            raise CatslamError(f"setting {name} cannot be {first['input']!r}: {reason}") from None


def split_list(text: str) -> list[str]:
    """A list as people type it on a command line: `a,b`, `[a, b]` or `['a', 'b']`."""
    items = (item.strip(" '\"") for item in text.strip("[]").split(","))
    return [item for item in items if item]


def flatten(nested: Mapping[str, Any]) -> dict[str, Any]:
    """Turn sections into dotted names."""
    flat = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat.update({f"{key}.{name}": inner for name, inner in flatten(value).items()})
        else:
            flat[str(key)] = value
    return flat


def descriptions(section: type[Section] = Config, prefix: str = "") -> Iterator[tuple[str, str]]:
    """The dotted name and the meaning of every setting."""
    for name, info in section.model_fields.items():
        if isinstance(info.default, Section):
            yield from descriptions(type(info.default), f"{prefix}{name}.")
        else:
            yield prefix + name, info.description or ""
