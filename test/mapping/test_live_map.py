import numpy as np
from support.made_clouds import corridor

from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.mapping import live_map
from catslam_ros.records.keyframes import OdometryEdge, Revisit


def draw_all(live, ys_m):
    live.move({index: poses.from_planar(index, y_m, 0) for index, y_m in enumerate(ys_m)})
    return sum(1 for _ in iter(live.draw_next, False))


def test_only_a_real_move_causes_a_redraw():
    live = live_map.LiveMap(MappingConfig())
    for index in range(3):
        live.add(index, corridor())
    assert draw_all(live, [0, 0]) == 2
    assert draw_all(live, [0, 0.01, 0]) == 1
    assert draw_all(live, [10, 10, 10]) == 3
    assert np.abs(live.drawing.points.cloud().points[:, 1] - 10).max() < 3.1


def test_the_clouds_held_are_bounded(monkeypatch):
    monkeypatch.setattr(live_map, "MAX_HELD_POINTS", 10_000)
    live = live_map.LiveMap(MappingConfig())
    for index in range(30):
        live.add(index, corridor())
    assert draw_all(live, [0] * 30) == 30
    assert 4000 < len(live.drawing.points.cloud()) <= 10_000


def test_a_redraw_keeps_each_keyframes_latest_revisit_and_no_other():
    live = live_map.LiveMap(MappingConfig())
    live.add(0, corridor())
    draw_all(live, [0])
    for index in range(1, 30):
        nearest = OdometryEdge(0, poses.from_planar(index, 0, 0), np.zeros((6, 6)))
        live.add_revisit(Revisit(index, nearest, corridor()))
        assert draw_all(live, [0]) == 1
    assert draw_all(live, [10]) == 2
    assert set(np.ceil(live.drawing.points.cloud().points[:, 0])) == {0, 29}
