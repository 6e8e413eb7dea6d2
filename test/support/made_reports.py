"""The report of a made-up run."""

import re

from catslam_ros.evaluation.report import write_report
from support.made_maps import LAP, make_map

SECOND_LAP = {index: index - LAP for index in range(LAP, 2 * LAP)}


def report(folder, odometry, title="drive", wheels=None, **options):
    saved = make_map(folder / "map.catslam", odometry, **options)
    summary = {
        "frames": len(odometry),
        "keyframes": len(odometry),
        "closures": len(saved.closures()),
        "stages": {"words": {"wall_ms": 8.25, "p99_ms": 12.0, "cpu_ms": 7.0}},
    }
    write_report(folder / "report.html", saved, summary, title, wheels)
    page = (folder / "report.html").read_text("utf-8")
    assert not re.search(r"\b(nan|NaN|inf)\b", page)
    return page
