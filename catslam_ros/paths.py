"""A path from a setting or a service call, which no shell has expanded."""

from pathlib import Path

from catslam_ros.errors import CatslamError


def user_path(name: str | Path) -> Path:
    try:
        return Path(name).expanduser()
    except RuntimeError:
        raise CatslamError(f"{name} names no one's home folder; write ~/ or a full path") from None
