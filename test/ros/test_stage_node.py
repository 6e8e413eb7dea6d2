import logging

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base.stage_node import StageNode


@pytest.fixture
def node(ros):
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    node = StageNode("stage")
    yield node
    node.destroy_node()
    root.handlers, root.level = handlers, level


@pytest.mark.parametrize("kind", [TypeError, AttributeError, KeyError, ValueError, CatslamError])
def test_an_unexpected_error_keeps_its_traceback_and_a_known_one_is_a_line(node, capfd, kind):
    def culprit():
        raise kind("no good")

    for _ in range(3):
        node.guarded(culprit)()
    log = capfd.readouterr().err
    assert log.count("Traceback") == log.count("in culprit") == (kind is not CatslamError)
    status = node.health.status("stage", "active", [])
    assert status.level == status.ERROR
    assert "no good" in status.message
    assert "\n" not in status.message
