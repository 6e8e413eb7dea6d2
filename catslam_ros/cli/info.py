"""`catslam info`."""

import json
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import yaml

from catslam_ros.cli import options
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import is_database

if TYPE_CHECKING:
    from catslam_ros.geometry.camera import Camera
    from catslam_ros.sources.recording import Recording


def info(
    path: Annotated[Path, typer.Argument(metavar="INPUT_OR_MAP", help="A recording or a map.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
    odometry: options.OdometryFile = None,
    imu: options.ImuFile = None,
    gnss: options.GnssFile = None,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
) -> None:
    """Say what is in a recording or a map, and what `run` would use."""
    from catslam_ros.sources.bag.storage import is_bag
    from catslam_ros.sources.recording import open_recording

    config = options.load_config(config_file, settings, None)
    if is_bag(path):
        facts = _bag(path, odometry, imu, gnss, config)
    elif path.is_file() and (path.suffix == ".catslam" or is_database(path)):
        facts = _map(path)
    else:
        facts = _recording(open_recording(path, odometry, config, imu, gnss), config)
        if odometry is None and (beside := path / "odometry.tum").is_file():
            facts["hint"] = f"add --odometry {beside} to use that file"
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
    else:
        shown = {name: value for name, value in facts.items() if value not in (None, [], {})}
        # None puts each innermost collection on one line, and that may be the whole.
        flow = None if any(isinstance(value, dict | list) for value in shown.values()) else False
        text = yaml.safe_dump(
            shown, sort_keys=False, default_flow_style=flow, width=1000, allow_unicode=True
        )
        typer.echo(text, nl=False)


def _bag(
    path: Path, odometry_file: Path | None, imu: Path | None, gnss: Path | None, config: Config
) -> dict[str, Any]:
    from catslam_ros.formats.tum import read_odometry
    from catslam_ros.sources.bag.reader import Bag
    from catslam_ros.sources.bag.survey import BagSurvey
    from catslam_ros.sources.recording import Recording

    odometry = read_odometry(odometry_file) if odometry_file else None
    survey = BagSurvey(path)
    topics = sorted(survey.topics.items())
    facts = {
        "kind": "bag",
        "messages": survey.messages,
        "declared_messages": survey.storage.declared,
        "topics": {name: {"type": topic.type, "messages": topic.count} for name, topic in topics},
    }
    try:
        bag = Bag(survey, config, odometry is not None, imu is not None, gnss is not None)
        recording = Recording(path, bag, odometry, config, imu, gnss)
        return facts | {"chosen": bag.chosen} | _recording(recording, config)
    except CatslamError as error:
        return facts | {"cannot_run": str(error)}


def _recording(recording: "Recording", config: Config) -> dict[str, Any]:
    from catslam_ros.geometry.depth import DepthCamera

    stereo = recording.sensors.stereo
    steps_ns = (b - a for a, b in pairwise(recording.stamps_ns))
    depth = stereo if isinstance(stereo, DepthCamera) else None
    return {
        "kind": recording.kind,
        "frames": len(recording),
        "duration_s": round(sum(max(step_ns, 0) for step_ns in steps_ns) / 1e9, 3),
        "cameras": list(map(_camera, recording.rig)),
        **({"depth": _camera(depth.right)} if depth else {}),
        "stereo": None if depth else stereo and {
            **_camera(stereo.left),
            "baseline_m": round(stereo.baseline_m, 6),
            "pairs": len(recording.pair_stamps_ns),
        },
        "lasers": [laser.name for laser in recording.sensors.lasers],
        **({"imu": imus} if (imus := _imus(recording)) else {}),
        **({"fixes": fixes} if (fixes := sum(len(it.fixes) for it in recording.segments)) else {}),
        "odometry_poses": sum(len(segment.odometry or ()) for segment in recording.segments),
        "odometry_source": recording.odometry_source(config.odometry.source),
    }  # fmt: skip


def _imus(recording: "Recording") -> dict[str, dict[str, Any]]:
    names = [imu.name for imu in recording.sensors.imus]
    return {
        timing.name: {"samples": timing.count, "rate_hz": round(timing.rate_hz or 0, 1)}
        for timing in (recording.timings() if names else ())
        if timing.name in names
    }


def _camera(camera: "Camera") -> dict[str, Any]:
    return {"width": camera.width, "height": camera.height, "model": camera.model}


def _map(path: Path) -> dict[str, Any]:
    from catslam_ros.storage.map_reader import MapReader

    with closing(MapReader(path)) as saved:
        saved.check_sound()
        summaries = saved.summaries()
        places = [(place.session, place.motion) for place in summaries]
        tie = next((place.geo_pose for place in summaries if place.geo_pose), None)
        return {
            "kind": "map",
            "version": saved.version,
            "keyframes": len(places),
            "sessions": len({session for session, _ in places}),
            "closures": len(saved.closures()),
            "metric": all(motion == "metric" for _, motion in places),
            **({"on_earth": [round(tie.latitude, 6), round(tie.longitude, 6)]} if tie else {}),
            "vocabulary": saved.vocabulary_identity,
            "model": saved.model_identity,
        }
