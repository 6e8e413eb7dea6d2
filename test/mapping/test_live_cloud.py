import numpy as np
from support.made_clouds import corridor

from catslam_ros.geometry import poses
from catslam_ros.mapping import live_cloud
from catslam_ros.records.keyframes import KeyframeCloud


def part(index, keyframe=None, x_m=0):
    offset = poses.from_planar(x_m, 0, 0)
    keyframe = index if keyframe is None else keyframe
    return KeyframeCloud(index, keyframe, offset, np.eye(4), True, corridor())


def draw_all(live, ys_m):
    placed = [poses.from_planar(index, y_m, 0) for index, y_m in enumerate(ys_m)]
    live.move(np.arange(len(ys_m)), np.array(placed))
    return sum(1 for _ in iter(live.draw_next, False))


def test_only_a_real_move_causes_a_redraw():
    live = live_cloud.LiveCloud()
    for index in range(3):
        live.add(part(index))
    assert draw_all(live, [0, 0]) == 2
    assert draw_all(live, [0, 0.01, 0]) == 1
    assert draw_all(live, [10, 10, 10]) == 3
    assert np.abs(live.points.cloud().points[:, 1] - 10).max() < 3.1


def test_the_clouds_held_are_bounded(monkeypatch):
    monkeypatch.setattr(live_cloud, "MAX_HELD_POINTS", 10_000)
    live = live_cloud.LiveCloud()
    for index in range(30):
        live.add(part(index))
    assert draw_all(live, [0] * 30) == 30
    assert 4000 < len(live.points.cloud()) <= 10_000


def test_a_redraw_keeps_each_keyframes_latest_revisit_and_no_other():
    live = live_cloud.LiveCloud()
    live.add(part(0))
    draw_all(live, [0])
    for index in range(1, 30):
        live.add(part(index, keyframe=0, x_m=index))
        assert draw_all(live, [0]) == 1
    assert draw_all(live, [10]) == 2
    assert set(np.ceil(live.points.cloud().points[:, 0])) == {0, 29}
