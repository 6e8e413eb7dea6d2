import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from made_maps import LAP, laps, make_map

from catslam_ros.evaluation.report import write_report
from catslam_ros.evaluation.svg import Chart

SECOND_LAP = {index: index - LAP for index in range(LAP, 2 * LAP)}


def report(folder, odometry, title="drive", **options):
    saved = make_map(folder / "map.catslam", odometry, **options)
    summary = {
        "frames": len(odometry),
        "keyframes": len(odometry),
        "closures": len(saved.closures()),
        "stages": {"words": {"wall_ms": 8.25, "p99_ms": 12.0, "cpu_ms": 7.0}},
    }
    write_report(folder / "report.html", saved, summary, title)
    page = (folder / "report.html").read_text("utf-8")
    assert not re.search(r"\b(nan|inf)\b", page)
    return page


def test_shows_the_run_and_needs_no_other_file(tmp_path):
    page = report(tmp_path, laps(), matches=SECOND_LAP, refused={150, 151})
    for words in ("PnP (98)", "refused or withdrawn (2)", "24 of 98", "375.0 m", "8.25", "Before"):
        assert words in page
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 2 * (24 + 2)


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
    assert "<script" not in page


def test_a_chart_does_not_grow_with_the_drive():
    points = np.tile(np.random.default_rng(0).random((500, 2)), (400, 1))
    chart = Chart((0, 1), (0, 1), (540, 460))
    chart.line(points, "route")
    chart.dots(points, "pnp")
    chart.links(points, points[::-1], "pnp")
    assert len(chart.render("", "", "")) < 300_000


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_opens_in_a_browser(tmp_path):
    report(tmp_path, laps(), title="<img src=x>", matches=SECOND_LAP)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append((tmp_path / "report.html").as_uri())
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert (shown.stdout.count("<svg"), shown.stdout.count("<img")) == (4, 48)
    # A malformed path, or a request that the page's policy blocks, is logged there.
    assert ":CONSOLE" not in shown.stderr
