"""Adds patch features to keyframes: at once, or on a robot with whatever time is spare."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import starmap, zip_longest
from typing import NamedTuple

import numpy as np

from catslam_ros.appearance.patches import PatchExtractor, shrink
from catslam_ros.appearance.roll import levelled
from catslam_ros.arrays import Array, Image
from catslam_ros.records.events import Frame
from catslam_ros.records.keyframes import Keyframe, Patches
from catslam_ros.records.stages import DescribedFrame, Serial
from catslam_ros.runtime.faults import optional

log = logging.getLogger(__name__)

MAX_SHARE = 0.5
"""Of one core, the most that the model may take on a robot."""
BURST_S = 0.5
"""The CPU time that it may save up while keyframes are few."""
MAX_WAIT_S = 1.0
"""A keyframe goes on without its patches after this long."""
NICENESS = 5
DIM_GREY = 60
"""The mean level below which an image is dim."""
SAME_VIEW_SHARE = 0.15
"""Of a keyframe's features, those that clearly match in the keyframe before."""

_Result = tuple[Patches | None, tuple[float, float]]
"""With its wall and CPU milliseconds."""


class _Held(NamedTuple):
    """A frame that waits for its own patches, or behind one that does."""

    frame: DescribedFrame
    job: Future[_Result] | None
    deadline: float


class PatchQueue:
    """The frames that wait for their patches, and then leave in the order in which they came.

    If `is_live`, the model runs in a thread of low priority, and sheds the keyframes that it has no
    time for. They are still recognised by their words. Otherwise keyframes wait for it.
    """

    def __init__(
        self, model: PatchExtractor | None, is_live: bool, wake: Callable[[], None] = lambda: None
    ) -> None:
        """The model's thread calls `wake` when it has finished a keyframe."""
        self._model = model
        self._wake = wake
        self._held = deque[_Held]()
        # On Linux, `nice` lowers the priority of the calling thread alone.
        self._thread = ThreadPoolExecutor(1, "patches", os.nice, (NICENESS,)) if is_live else None
        self._jobs: deque[Future[_Result]] = deque(maxlen=2)
        self._credit_s = BURST_S
        self._credited = time.monotonic()
        self._lock = threading.Lock()
        self._was_due = False
        self._offered = self.shed = 0

    @property
    def held(self) -> list[Serial]:
        """Of the keyframes that have yet to leave."""
        return [held.frame.serial for held in self._held if held.frame.keyframe]

    def add(self, frame: DescribedFrame, source: Frame) -> None:
        job = None
        keyframe = frame.keyframe
        if self._model and keyframe and source.images and self._is_due(keyframe, source):
            job = self._submit(keyframe, source)
        self._held.append(_Held(frame, job, time.monotonic() + MAX_WAIT_S))

    def ready(self) -> Iterator[DescribedFrame]:
        while self._held:
            frame, job, deadline = self._held[0]
            if job and not job.done() and time.monotonic() < deadline:
                return
            self._held.popleft()
            if job and job.done() and frame.keyframe:
                patches, frame.costs["patches"] = job.result()
                frame = replace(frame, keyframe=replace(frame.keyframe, patches=patches))
            elif job:
                job.cancel()
                self._shed()
            yield frame

    def _is_due(self, keyframe: Keyframe, source: Frame) -> bool:
        """A keyframe adds nothing to the patches of the one before, if it shows much the same.

        It needs its own in dim light, where corners seldom close a loop unaided, and with no metric
        odometry, which would place it by its neighbour's closure.
        """
        is_alike = (keyframe.overlap or 0) >= SAME_VIEW_SHARE * max(len(keyframe.features), 1)
        is_dim = max(image[::8, ::8].mean() for image in source.images) < DIM_GREY
        can_skip = is_alike and not is_dim and keyframe.motion == "metric"
        self._was_due = not (self._was_due and can_skip)
        return self._was_due

    def _submit(self, keyframe: Keyframe, source: Frame) -> Future[_Result] | None:
        if self._thread is None:
            job = Future[_Result]()
            job.set_result(self._extract(*_inputs(source, keyframe)))
            return job
        self._offered += 1
        if not self._has_time():
            self._shed()
            return None
        job = self._thread.submit(self._extract, *_inputs(source, keyframe))
        job.add_done_callback(lambda _: self._wake())
        self._jobs.append(job)
        return job

    def _has_time(self) -> bool:
        """One keyframe may wait while another is in work, since they come in bursts."""
        now = time.monotonic()
        with self._lock:
            self._credit_s = min(self._credit_s + MAX_SHARE * (now - self._credited), BURST_S)
            self._credited = now
            return self._credit_s > 0 and sum(not job.done() for job in self._jobs) < 2

    def _shed(self) -> None:
        self.shed += 1
        log.warning(
            "this computer is too busy for the model, which has shed %d of %d keyframes; they are "
            "recognised by words alone",
            self.shed,
            self._offered,
        )

    def _extract(self, images: Sequence[Image], masks: Sequence[Array | None]) -> _Result:
        assert self._model
        patches = None
        wall = time.perf_counter()
        cpu = time.thread_time()
        with optional("finding patch features"):
            patches = self._model.extract(images, masks)
        cpu_s = time.thread_time() - cpu
        with self._lock:
            self._credit_s -= cpu_s
        return patches, (1e3 * (time.perf_counter() - wall), 1e3 * cpu_s)


def _inputs(source: Frame, keyframe: Keyframe) -> tuple[list[Image], list[Array | None]]:
    """The images, turned level. A camera that gave no feature is blind, and is hidden whole."""
    views = zip_longest(source.images, source.masks, keyframe.rolls_deg)
    images, masks = zip(*starmap(levelled, views), strict=True)
    seeing = set(keyframe.features.cameras.tolist())
    hidden = [mask if n in seeing else np.ones((1, 1), bool) for n, mask in enumerate(masks)]
    return shrink(images), hidden
