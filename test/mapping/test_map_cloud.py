import numpy as np
from support.made_clouds import box, cloud_of

from catslam_ros.geometry import poses
from catslam_ros.mapping.map_cloud import CloudBuilder, place


def test_a_voxel_keeps_its_coloured_point():
    builder, far = CloudBuilder(100), poses.from_planar(5e6, 0, np.pi / 2)
    builder.add(place(far, cloud_of([[1, 0, 0], [1.2, 0, 0]])))
    builder.add(place(far, cloud_of([1.01, 0, 0], colours=np.uint8([[9, 8, 7, 255]]))))
    cloud = builder.cloud()
    np.testing.assert_allclose(cloud.points, [[5e6, 1.01, 0], [5e6, 1.2, 0]], rtol=0, atol=1e-6)
    assert cloud.colours.tolist() == [[9, 8, 7], [128] * 3]


def test_a_long_drive_stays_bounded_and_whole():
    builder, floor = CloudBuilder(2000), cloud_of(box((0, 1), (0, 2), 0))
    for x_m in range(100):
        builder.add(place(poses.from_planar(x_m, 0, 0), floor))
    points = builder.cloud().points
    assert 700 < len(points) <= 2000
    assert np.histogram(points[:, 0], 10, (0, 100))[0].min() > len(points) / 20
