import re

import numpy as np
import pytest
from support.made_maps import laps
from support.made_reports import SECOND_LAP, report

from catslam_ros.evaluation.chart import Chart
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.odometry.track import OdometryTrack


def test_shows_the_run_and_needs_no_other_file(tmp_path):
    page = report(tmp_path, laps(), matches=SECOND_LAP, refused={150, 151})
    for words in ("PnP (98)", "refused or withdrawn (2)", "24 of 98", "375.0 m", "8.25", "Before"):
        assert words in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 2 * (24 + 2)


def test_with_no_camera_a_closure_shows_its_scans(tmp_path):
    wall = np.float32(np.c_[np.linspace(-3, 3, 40), np.full(40, 2), np.zeros(40)])
    cloud = Cloud(wall, origins=wall[:1] * 0, origin_rows=np.zeros(40, np.uint8))
    page = report(tmp_path, laps(), matches=SECOND_LAP, rig=(), thumbnail=b"", cloud=cloud)
    assert page.count('alt="the scans of both visits"') == 24
    assert "<h2>Grid" in page
    assert not re.search("<h2>Cloud|on the left\\.|same light", page)


def test_without_metric_odometry_there_is_a_matrix_and_no_path(tmp_path):
    page = report(tmp_path, laps(), matches=SECOND_LAP, motion="steps")
    assert "Match matrix" in page
    assert "Before" not in page


@pytest.mark.parametrize("motion", ["metric", "steps"])
def test_one_keyframe(tmp_path, motion):
    assert "No loop was closed" in report(tmp_path, laps(1), motion=motion)


def test_a_name_stays_text(tmp_path):
    page = report(tmp_path, laps(2), title="<script>$style é \udcff")
    assert "<h1>&lt;script&gt;$style é ?</h1>" in page
    assert page.count("<script") == 2


def test_a_chart_does_not_grow_with_the_drive():
    points = np.tile(np.random.default_rng(0).random((500, 2)), (400, 1))
    chart = Chart((0, 1), (0, 1), ("x", "y"), (540, 460))
    chart.line(points, "route")
    chart.dots(points, "pnp")
    chart.links(points, points[::-1], "pnp")
    assert len(chart.svg("")) < 300_000


def test_the_wheels_start_where_the_odometry_does_and_may_end_early(tmp_path):
    wheels = OdometryTrack()
    for index, pose in enumerate(poses.from_planar(500, 20, 1) @ laps(150)):
        wheels.add(index * 10**9, tuple(poses.to_xyz_quat(pose)))
    page = report(tmp_path, laps(), wheels=wheels, matches=SECOND_LAP)
    alone, before, _ = re.findall(r'<path class="line route" d="([^"]+)', page)
    assert "Wheels alone" in page
    assert alone.split() == before.split()[:150]
