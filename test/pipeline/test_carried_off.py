"""A robot that is carried off on its first lap of the simulated ring, through every stage."""

import shutil
from contextlib import closing

import numpy as np
import pytest
from support.ring_world import CORNERS, SENSORS, RingWorld, Wheeled
from threadpoolctl import threadpool_limits

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.events import OdometrySample
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

CONFIG = Config().updated({"words.features": 400, "detector.model": "off"})


class Run:
    def __init__(self, path):
        self.path, self.robot = path, Wheeled(RingWorld())
        self.slam = Slam(CONFIG, read_vocabulary(), SENSORS, path)
        self.truth, self.results = {}, []

    def sense(self, keeps=lambda event: True):
        for event in filter(keeps, self.robot.events()):
            for result in (frame.result for frame in self.slam.add(event) if frame.result):
                self.truth[result.keyframe] = self.robot.truth
                self.results.append(result)

    def go(self, *goals):
        for goal in goals:
            while self.robot.steer(self.robot.truth, goal):
                self.sense()

    def carry_off(self):
        self.robot.truth = poses.from_planar(0.3, 0, 0)
        self.go((1.8, 0))
        assert not self.results[-1].anchored

    def drawn(self):
        """From the files as they are now, as after a crash. Each must be where it truly is."""
        folder = shutil.copytree(self.path.parent, self.path.parent.with_name("copy"))
        with closing(MapReader(folder / self.path.name)) as saved:
            places = anchored_keyframes(saved.summaries(), saved.closures())
        shutil.rmtree(folder)
        relaxed = dict(zip(*self.slam.pose_graph.poses(), strict=True))
        for place in places:
            assert poses.distance_m(relaxed[place.index] - self.truth[place.index]) < 0.5
        return [place.index for place in places]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "maps").mkdir()
    run = Run(tmp_path / "maps" / "map.catslam")
    with threadpool_limits(1), closing(run.slam):
        run.sense()
        run.go(*CORNERS[1:3], (2, 3))
        yield run


def test_what_follows_is_left_out_of_the_map_until_closures_put_it_in_its_place(run):
    before = run.drawn()
    run.carry_off()
    assert run.drawn() == before
    run.go(*CORNERS[1:])
    assert run.results[-1].anchored
    assert run.drawn() == [result.keyframe for result in run.results if result.kept]


def test_a_suggested_pose_places_it_again(run):
    run.carry_off()
    run.slam.pose_graph.suggest(run.robot.truth, run.robot.odometry)
    run.go((4.2, 0))
    assert run.results[-1].anchored
    assert run.drawn() == [result.keyframe for result in run.results if result.kept]


def test_it_stays_out_when_the_odometry_is_then_reset(run):
    before = run.drawn()
    run.carry_off()
    run.robot = Wheeled(run.robot.world, (4, 3, np.pi), run.robot.stamp_ns + 10**8)
    run.go(CORNERS[3])
    pose_graph = run.slam.pose_graph
    assert pose_graph.poses()[0][pose_graph.anchored()].tolist() == run.drawn() >= before


@pytest.mark.parametrize("has_stalled", [False, True])
def test_a_gap_in_the_odometry_is_not_interpolated(run, has_stalled, caplog):
    count, frozen = len(run.results), run.robot.odometry
    for goal in CORNERS[3], (0, 1.5):
        while run.robot.steer(run.robot.truth, goal):
            run.sense(lambda event: not isinstance(event, OdometrySample))
    run.robot.odometry = frozen if has_stalled else run.robot.odometry
    run.robot.move()
    run.sense()
    assert "no odometry came for" in caplog.text
    assert [result.anchored for result in run.results[count:]] == [not has_stalled]
    run.drawn()
