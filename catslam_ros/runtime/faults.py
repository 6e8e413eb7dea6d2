"""Faults that the pipeline survives and reports."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import cv2
import numpy as np

log = logging.getLogger(__name__)

KIDNAP_WARNING = "the robot was carried off while mapping, so a new session starts where it landed"
UNANCHORED_WARNING = "the odometry broke off, so the pose may be wrong"
WITHDRAWAL_WARNING = "withdrew %d closures that later ones contradict; two places may look alike"


@contextmanager
def optional(work: str) -> Iterator[None]:
    """Skip the rest of the block on a numerical error, and log it with its traceback."""
    try:
        yield
    except (np.linalg.LinAlgError, ArithmeticError, cv2.error):
        log.warning("%s failed on one keyframe, which goes on without it", work, exc_info=True)
