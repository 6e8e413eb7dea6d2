import numpy as np

from catslam_ros.sensors.frames import FrameTree

LEFT_TURN = (0, 0, np.sqrt(0.5), np.sqrt(0.5))
STRAIGHT = (0, 0, 0, 1)


def test_a_mount_is_found_through_a_common_ancestor():
    tree = FrameTree()
    tree.add("/body", "base", (0, 0, -1, *STRAIGHT))
    tree.add("body", "/mast", (1, 0, 0, *LEFT_TURN))
    tree.add("mast", "camera", (2, 0, 0, *STRAIGHT))
    np.testing.assert_allclose(tree.mount("base", "/camera"), (1, 2, 1, *LEFT_TURN), atol=1e-12)
    np.testing.assert_allclose(tree.mount("camera", "mast"), (-2, 0, 0, *STRAIGHT), atol=1e-12)
    assert tree.mount("body", "mast") == (1, 0, 0, *LEFT_TURN)
    assert tree.mount("base", "base") == (0, 0, 0, *STRAIGHT)


def test_cycles_empty_names_and_invalid_poses_connect_nothing():
    tree = FrameTree()
    tree.add("a", "b", (1, 0, 0, *STRAIGHT))
    tree.add("b", "a", (-1, 0, 0, *STRAIGHT))
    tree.add("base", "nan", (np.nan, 0, 0, *STRAIGHT))
    tree.add("base", "zero", (0,) * 7)
    tree.add("base", "tiny", (0,) * 6 + (1e-200,))
    assert [tree.mount("base", sensor) for sensor in ("a", "nan", "zero", "tiny")] == [None] * 4
    assert tree.mount("", "camera") is None


def test_a_transform_on_tf_is_a_mount_until_it_moves():
    tree, up = FrameTree(), (0, 0, 1, 0, 0, 0, 1)
    tree.add("odom", "base", up, static=False)
    tree.add("head", "camera", up)
    for _ in range(2):
        tree.add("base", "head", up, static=False)
    assert tree.mount("base", "camera")[2] == 2
    assert tree.mount("odom", "camera") is None
    for values in (0, 0, 1.1, 0, 0, 0, 1), up:
        tree.add("base", "head", values, static=False)
        assert tree.mount("base", "camera") is None


def test_tf_is_needed_only_while_tf_static_lacks_something():
    tree = FrameTree()
    tree.add("base", "camera", (0, 0, 1, 0, 0, 0, 1))
    assert tree.needs_tf()
    tree.mount("base", "camera")
    assert not tree.needs_tf()
    tree.mount("base", "laser")
    assert tree.needs_tf()
