"""docs/interface.md against the real nodes, and the RViz config against docs/interface.md."""

import subprocess
import sys

import pytest
import yaml
from support.paths import ROOT

PAGE = (ROOT / "docs" / "interface.md").read_text()
RVIZ = yaml.safe_load((ROOT / "rviz" / "catslam.rviz").read_text())["Visualization Manager"]
TYPES = {
    "Image": "sensor_msgs/Image",
    "Map": "nav_msgs/OccupancyGrid",
    "MarkerArray": "visualization_msgs/MarkerArray",
    "Path": "nav_msgs/Path",
    "PointCloud2": "sensor_msgs/PointCloud2",
    "PoseWithCovariance": "geometry_msgs/PoseWithCovarianceStamped",
}


def test_the_page_is_current(ros, tmp_path):
    script = ROOT / "scripts" / "make_interface.py"
    subprocess.run([sys.executable, script, tmp_path / "page.md"], check=True, timeout=300)
    assert (tmp_path / "page.md").read_text() == PAGE, "./run python scripts/make_interface.py"


@pytest.mark.parametrize(
    "display",
    # No node of ours publishes a scan. The launchers give that display each laser's topic.
    [d for d in RVIZ["Displays"] if d["Name"] not in ("Grid", "Scan")],
    ids=lambda d: d["Name"],
)
def test_each_display_subscribes_to_a_published_topic(display):
    topic = display["Topic"]
    # The launchers remap the camera to the robot's first.
    remapped = topic["Value"] == "camera/image_raw"
    names = ["ladybug/camera_0/image_raw", "panorama/image_raw"] if remapped else [topic["Value"]]
    topics = PAGE.partition("## Services")[0]
    rows = [[cell.strip(" `") for cell in line.split("|")[1:]] for line in topics.splitlines()]
    offers = {(row[0], row[1]): row[4] for row in rows if row and row[2]}
    for name in names:
        offer = offers[name, TYPES[display["Class"].partition("/")[2]]]
        assert topic["Reliability Policy"] == "Reliable"
        assert offer.startswith("reliable")
        assert (topic["Durability Policy"] == "Transient Local") == ("transient-local" in offer)
