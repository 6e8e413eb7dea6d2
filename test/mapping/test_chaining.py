import numpy as np
from support.made_clouds import cloud_of

from catslam_ros.geometry import poses
from catslam_ros.mapping.chaining import chain


def test_real_scans_are_chained_until_one_is_of_another_street(data):
    here, elsewhere = (
        np.fromfile(data / f"semantickitti/{name}.bin", "<f4").reshape(-1, 4)[:, :3]
        for name in ("00/velodyne/000000", "08/velodyne/000720")
    )
    truth = [poses.from_planar(1.4 * step, 0, 0.04 * step) for step in range(3)]
    scans = [poses.transform(poses.invert(pose), here[n::7]) for n, pose in enumerate(truth)]
    found = list(chain(map(cloud_of, [*scans, elsewhere[::7], scans[0]])))
    np.testing.assert_allclose(found, truth, atol=0.03)
