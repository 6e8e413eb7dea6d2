"""What a stage's calls cost."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

STAGES = ("odometry", "words", "patches", "detector", "verifier", "graph")

Costs: TypeAlias = dict[str, tuple[float, float]]
"""Wall and CPU milliseconds of each stage that ran on one frame."""


@contextmanager
def timed(costs: Costs, stage: str) -> Iterator[None]:
    wall = time.perf_counter()
    cpu = time.process_time()
    yield
    costs[stage] = (1e3 * (time.perf_counter() - wall), 1e3 * (time.process_time() - cpu))


def summarise(frames: Iterable[Costs]) -> dict[str, dict[str, float]]:
    """The `stages` of summary.json. A stage that never ran cost nothing."""
    calls: dict[str, list[tuple[float, float]]] = {stage: [] for stage in STAGES}
    for costs in frames:
        for stage, cost in costs.items():
            calls[stage].append(cost)
    summary = {}
    for stage, spent in calls.items():
        wall, cpu = np.array(spent or [(0.0, 0.0)]).T
        figures = {"wall_ms": wall.mean(), "p99_ms": np.percentile(wall, 99), "cpu_ms": cpu.mean()}
        summary[stage] = {name: round(float(value), 3) for name, value in figures.items()}
    return summary
