import pytest

from catslam_ros.sensors.calibration import camera_mount

UP = (0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


class OneLink:
    """A frame tree in which every frame looks up."""

    def mount(self, _base, _frame, jointed):
        return UP


@pytest.mark.parametrize(
    ("frame", "is_doubted"), [("camera_link", True), ("ceiling_optical_frame", False)]
)
def test_a_z_axis_that_points_up_is_doubted_unless_the_frame_is_optical(frame, is_doubted):
    mount, fault = camera_mount(OneLink(), "base_link", "camera", frame, None)
    assert mount == UP
    assert ("optical rotation" in fault and f"'base_link' to '{frame}'" in fault) == is_doubted
