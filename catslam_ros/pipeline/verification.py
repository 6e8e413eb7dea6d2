"""The verifier as a stage."""

from dataclasses import replace

from catslam_ros.config import Config
from catslam_ros.records import Step
from catslam_ros.timing import timed
from catslam_ros.verification.verifier import LoopVerifier, is_worth_testing


class Verification:
    def __init__(self, config: Config) -> None:
        self._verifier = LoopVerifier(config)

    def process(self, step: Step) -> Step:
        if step.keyframe is None:
            return step
        self._verifier.remember(step.keyframe)
        if step.hypothesis is None or not is_worth_testing(step.hypothesis):
            return step
        with timed(step.costs, "verifier"):
            return replace(step, closure=self._verifier.verify(step.hypothesis))
