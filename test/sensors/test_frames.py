import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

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


def test_a_transform_on_tf_is_fixed_until_it_moves_and_then_a_joint():
    tree, up = FrameTree(), (0, 0, 1, 0, 0, 0, 1)
    tree.add("odom", "base", up, static=False)
    tree.add("head", "camera", up)
    for _ in range(2):
        tree.add("base", "head", up, static=False)
    assert tree.mount("base", "camera")[2] == 2
    assert tree.mount("odom", "camera") is tree.mount("odom", "camera", jointed=True) is None
    for values in (0, 0, 1.1, 0, 0, 0, 1), up:
        tree.add("base", "head", values, static=False)
        assert tree.mount("base", "camera") is None
        assert tree.mount("base", "camera", jointed=True)[2] == 2


@pytest.mark.parametrize("keeps_all", [False, True])
def test_a_joint_is_interpolated_as_scipy_does_through_rests_and_a_reset_of_the_clock(keeps_all):
    rng, tree = np.random.default_rng(0), FrameTree(keeps_all)
    tree.add("head", "camera", (0.3, 0, 0, *STRAIGHT))
    stamps_ns, slerps = 10**8 * np.arange(400), []
    for _ in range(2):
        turns = Rotation.from_rotvec(rng.normal(0, 0.5, (100, 3)).repeat(4, axis=0))
        slerps.append(Slerp(stamps_ns, turns))
        for stamp_ns, turn in zip(stamps_ns.tolist(), turns.as_quat().tolist(), strict=True):
            tree.add("base", "head", (0, 0, 1, *turn), False, stamp_ns)
    for segment in (0, 1) if keeps_all else (-1,):
        for stamp_ns in rng.integers(0 if keeps_all else 30 * 10**9, stamps_ns[-1], 50).tolist():
            found, turn = (
                tree.transform_at("base", "camera", stamp_ns, segment),
                slerps[segment](stamp_ns),
            )
            assert found[:3] == pytest.approx(turn.apply([0.3, 0, 0]) + np.array([0, 0, 1]))
            assert (Rotation.from_quat(found[3:]) * turn.inv()).magnitude() < 1e-7
    forgotten = tree.transform_at("base", "head", 0) == tree.transform_at("base", "head", 10**10)
    assert forgotten != keeps_all


def test_tf_is_needed_only_while_tf_static_lacks_something():
    tree = FrameTree()
    tree.add("base", "camera", (0, 0, 1, 0, 0, 0, 1))
    assert tree.needs_tf()
    tree.mount("base", "camera")
    assert not tree.needs_tf()
    tree.mount("base", "laser")
    assert tree.needs_tf()
