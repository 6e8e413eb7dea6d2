"""Where the converted model is kept, and how it is checked and loaded."""

import hashlib
import json
import logging
import os
from functools import lru_cache
from pathlib import Path

from catslam_ros.appearance.patches import MODEL_IDENTITY, PatchExtractor
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import drafted, user_path

log = logging.getLogger(__name__)

GRAPH, MANIFEST = "patches.onnx", "patches.json"
VARIABLE = "CATSLAM_MODEL"
"""What `auto` stands for, if it is set: a folder, or `off`."""


def usual_folder() -> Path:
    """Where `catslam setup` puts the model, and where `auto` looks for it."""
    if (named := os.environ.get(VARIABLE, "")) not in ("", "auto", "off"):
        return user_path(named)
    return user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "catslam" / "dinov2-small"


def load_model(config: Config) -> PatchExtractor | None:
    """The one that `detector.model` names, if the detector has a use for it. It never downloads."""
    setting = config.detector.model
    if not config.uses_patches or (setting == "auto" and os.environ.get(VARIABLE) == "off"):
        return None
    folder = usual_folder() if setting == "auto" else user_path(setting)
    if setting == "auto" and not (folder / MANIFEST).exists():
        log.warning(
            "there is no model in %s, so places are recognised by words alone, and not across day "
            "and night; run `catslam setup` to get it, or set detector.model to off",
            folder,
        )
        return None
    return _extractor(read_model(folder))


@lru_cache(1)
def _extractor(path_and_digest: tuple[Path, str]) -> PatchExtractor:
    return PatchExtractor(path_and_digest[0].read_bytes())


def read_model(folder: Path) -> tuple[Path, str]:
    """The graph's file and its digest, once they are found to be whole."""
    fix = "run `catslam setup" + ("`" if folder == usual_folder() else f" --model {folder}`")
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        identity, digest = manifest["identity"], manifest["sha256"]
    except (FileNotFoundError, NotADirectoryError):
        raise CatslamError(f"there is no model in {folder}; check the path, or {fix}") from None
    except (OSError, ValueError, TypeError, KeyError):
        raise CatslamError(f"{folder / MANIFEST} is damaged or unreadable; {fix}") from None
    if identity != MODEL_IDENTITY:
        raise CatslamError(f"{folder} holds {identity}, and not {MODEL_IDENTITY}; {fix}")
    try:
        is_whole = hashlib.sha256((folder / GRAPH).read_bytes()).hexdigest() == digest
    except OSError:
        is_whole = False
    if not is_whole:
        raise CatslamError(f"{folder / GRAPH} is damaged, cut short or missing; {fix}")
    return folder / GRAPH, digest


def write_model(folder: Path, graph: bytes) -> None:
    """The manifest comes last, so that an interrupted set-up leaves no model rather than half."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MANIFEST).unlink(missing_ok=True)
    manifest = {"identity": MODEL_IDENTITY, "sha256": hashlib.sha256(graph).hexdigest()}
    for name, content in (GRAPH, graph), (MANIFEST, json.dumps(manifest).encode()):
        with drafted(folder / name) as draft:
            draft.write_bytes(content)
