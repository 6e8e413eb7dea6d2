import signal

import numpy as np
import pytest
from made_clouds import WALL_M, corridor, write_corridor


def test_it_catches_up_after_a_restart_and_follows_a_reset(ros, tmp_path):
    from nav_msgs.msg import OccupancyGrid
    from sensor_msgs.msg import PointCloud2
    from std_srvs.srv import Trigger

    from catslam_ros.nodes import topics

    settings = {"ros.map_file": str(write_corridor(tmp_path / "m.catslam", (10, 4), corridor()))}
    ros.start("pose_graph", "mapper", settings=settings)
    ros.stop("mapper", signal.SIGKILL)
    ros.start("mapper", settings=settings)
    clouds = ros.record(PointCloud2, "cloud_map", topics.latched())
    grids = ros.record(OccupancyGrid, "map", topics.latched())
    ros.wait_for(lambda: clouds and grids, 60)

    assert [field.name for field in clouds[-1].fields] == ["x", "y", "z", "rgb", "intensity"]
    rows = np.frombuffer(clouds[-1].data, "<f4").reshape(-1, 5)
    assert rows[:, :2].max(axis=0) == pytest.approx([4.45, WALL_M], abs=0.01)
    assert set(rows[:, 3].view("<u4")) == {0x808080}
    info = grids[-1].info
    across = np.reshape(grids[-1].data, (info.height, info.width))[:, info.width // 2]
    assert info.origin.position.y == pytest.approx(-3.1)
    assert across.tolist() == [100, *[0] * 60, 100]

    assert ros.call(Trigger, "reset").success
    ros.wait_for(lambda: clouds[-1].width == 0 and list(grids[-1].data) == [-1], 60)
