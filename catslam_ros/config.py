"""Every setting, once. The YAML files, `--set`, the ROS parameters and their reference read it."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from catslam_ros.errors import CatslamError


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class KeyframeConfig(Section):
    spacing_m: float = Field(
        default=0.5,
        gt=0,
        description="Distance between keyframes at 1 m/s. It follows the square root of the "
        "speed, down to half this value.",
    )
    turn_deg: float = Field(default=12.0, gt=0, le=180, description="Turn that makes a keyframe.")


class WordConfig(Section):
    features: int = Field(default=800, ge=50, le=5000, description="Corners sought in a keyframe.")
    vocabulary: str = Field(
        default="", description="A file from `catslam train`. Empty means the shipped words."
    )


class OdometryConfig(Section):
    translation_noise_m: float = Field(
        default=0.05, gt=0, description="Standard deviation of the position after one metre."
    )
    rotation_noise_deg: float = Field(
        default=0.5, gt=0, description="Standard deviation of the heading after one metre."
    )


class DetectorConfig(Section):
    particles: int = Field(default=1000, ge=10, le=100_000, description="Size of the filter.")


class VerifierConfig(Section):
    max_distance_m: float = Field(
        default=5.0, gt=0, description="Keyframes further apart than this are not the same place."
    )


class Config(Section):
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seed of every random choice.")
    keyframes: KeyframeConfig = KeyframeConfig()
    words: WordConfig = WordConfig()
    odometry: OdometryConfig = OdometryConfig()
    detector: DetectorConfig = DetectorConfig()
    verifier: VerifierConfig = VerifierConfig()

    def flat(self) -> dict[str, Any]:
        """Every value under its dotted name."""
        return flatten(self.model_dump())

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with some values changed, given by dotted name or as nested sections."""
        values = self.flat()
        for name, value in flatten(changes).items():
            if name not in values:
                nearest = get_close_matches(name, values, n=1, cutoff=0)[0]
                raise CatslamError(f"there is no setting '{name}'; did you mean '{nearest}'?")
            values[name] = value
        nested: dict[str, Any] = {}
        for name, value in values.items():
            section, _, key = name.rpartition(".")
            (nested.setdefault(section, {}) if section else nested)[key] = value
        try:
            return Config.model_validate(nested)
        except ValidationError as error:
            first = error.errors()[0]
            name = ".".join(map(str, first["loc"]))
            reason = first["msg"].replace("Input", "it", 1)
            raise CatslamError(f"setting {name} cannot be {first['input']!r}: {reason}") from None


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
