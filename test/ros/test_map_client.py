import gc
import time
from types import SimpleNamespace

from catslam_ros.config import Config


def count_tasks():
    from rclpy.task import Task

    gc.collect()
    return sum(type(item) is Task for item in gc.get_objects())


def test_a_question_leaves_nothing_behind_and_outlasts_our_own_stall(ros):
    from catslam_ros.nodes.base.map_client import MapClient

    ros.start("pose_graph")
    ros.wait_for(lambda: ros.value("pose_graph", "state") == "active")
    config = Config().updated({"ros.lossless": True})
    owner = SimpleNamespace(get_name=lambda: "asker", get_namespace=lambda: "/", config=config)
    client = MapClient(owner, "mapper")
    try:
        generation, before = client.progress().generation, count_tasks()
        assert {client.progress().generation for _ in range(200)} == {generation}
        assert count_tasks() <= before + 5

        def stall(timeout_s):
            del client._executor.spin_once
            time.sleep(timeout_s + 0.1)

        client._lossless = False
        client._executor.spin_once = stall
        assert client.progress().generation == generation
    finally:
        client.close()
