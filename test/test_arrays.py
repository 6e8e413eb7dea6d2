import numpy as np

from catslam_ros.arrays import Growing


def test_rows_survive_growth_and_stay_contiguous():
    buffer = Growing(np.int32, 2)
    assert buffer.rows.shape == (0, 2)
    for number in range(500):
        buffer.append([number, -number])
    assert len(buffer.add(0)) == 0
    added = buffer.add(5000)
    assert not added.any()
    added[-1] = 7
    assert len(buffer) == 5500
    assert buffer.rows[:500].tolist() == [[number, -number] for number in range(500)]
    assert buffer.rows[-1].tolist() == [7, 7]
    assert buffer.rows.flags.c_contiguous
    assert len(buffer.rows.base) <= 1.25 * len(buffer)
