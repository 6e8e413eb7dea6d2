"""What `catslam eval` compares: each run as it was, or replayed over seeds and particle counts."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.evaluation.revisits import Judge
from catslam_ros.evaluation.scoring import Result, Score, Scorer, replay
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

log = logging.getLogger(__name__)

_FIXED_IN_THE_MAP = ("keyframes.", "words.features", "odometry.source")
_REPLAYED = ("seed", "backend", "words.", "odometry.", "detector.", "verifier.")


@dataclass(frozen=True, eq=False)
class Trial:
    """One run with one set of settings, and a score for each seed."""

    name: str
    config: Config
    judge: Judge
    scores: list[Score]

    def values(self, figure: str) -> list[float]:
        return [value for score in self.scores if (value := score.figures[figure]) is not None]

    def to_json(self) -> dict[str, Any]:
        found = {name: self.values(name) for name in self.scores[0].figures}
        return {
            "name": self.name,
            "config": self.config.flat(),
            "median": {name: float(np.median(v)) if v else None for name, v in found.items()},
            "range": {name: [min(v), max(v)] if v else None for name, v in found.items()},
            "seeds": [
                {
                    "seed": score.seed,
                    **score.figures,
                    "curve": {name: row.tolist() for name, row in vars(score.curve).items()},
                }
                for score in self.scores
            ],
        }


def config_of(saved: RunReader) -> Config:
    return Config().updated(saved.settings)


def as_run(name: str, saved: RunReader, scorer: Scorer) -> Trial:
    config = config_of(saved)
    result = Result(saved.hypotheses(), saved.closures(), saved.map_from_keyframes)
    return Trial(name, config, scorer.judge, [scorer.score(result, config.seed)])


def sweep(
    name: str,
    saved: RunReader,
    scorer: Scorer,
    config: Config,
    seeds: int,
    particles: Sequence[int],
    announce: Callable[[str], None],
) -> Iterator[Trial]:
    """A trial for each particle count, or one with the config's. Seeds count up from its seed."""
    _check_replayable(config_of(saved), config)
    if particles and config.detector.method == "fabmap":
        log.warning("FAB-MAP has no particles, so --particles has no effect")
    vocabulary = read_vocabulary(config.words.vocabulary)
    if vocabulary.identity != saved.vocabulary_identity:
        raise CatslamError(
            f"{saved.path} was made with other words; name their file with --set words.vocabulary="
        )
    variants = {
        f"{name}, {count} particles": config.updated({"detector.particles": count})
        for count in particles
    }
    for label, variant in (variants or {name: config}).items():
        scores = []
        for seed in range(config.seed, config.seed + seeds):
            announce(f"{label}, seed {seed}")
            keyframes = map(saved.keyframe, range(len(saved.stamps_ns)))
            result = replay(keyframes, variant.updated({"seed": seed}), vocabulary)
            scores.append(scorer.score(result, seed))
        yield Trial(label, variant, scorer.judge, scores)


def _check_replayable(original: Config, config: Config) -> None:
    if config.backend != "graph":
        raise CatslamError(
            f"backend={config.backend} cannot be replayed, since it needs the images; "
            "repeat `catslam run` with each setting, and score those runs"
        )
    if config.localize:
        raise CatslamError("a replay begins with no map to localise in; leave out localize")
    for name in config.changes_from(original):
        if name.startswith(_FIXED_IN_THE_MAP):
            raise CatslamError(
                f"{name} cannot change in a replay, which reads no images; set it in `catslam run`"
            )
        if not name.startswith(_REPLAYED):
            log.warning("%s has no effect on a replay", name)
