"""The reasons for which hypotheses are not accepted, from the graph to what the user reads."""

import csv
from contextlib import closing
from typing import get_args

import numpy as np
import pytest
from support.factories import make_closure, make_keyframe
from support.made_drives import LAP, localising, mapped
from support.paths import ROOT

from catslam_ros.config import Config
from catslam_ros.evaluation.report import write_report
from catslam_ros.records import refusals
from catslam_ros.records.closures import ClosureUpdate, Hypothesis, Reason
from catslam_ros.records.stages import DescribedFrame, Detection, KeyframeResult, VerifiedFrame
from catslam_ros.storage import results
from catslam_ros.storage.drive_log import DriveLog, RunReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary


def reasons(found):
    assert not any(result.closures.accepted for result in found)
    return {result.closures.reason for result in found}


@pytest.mark.parametrize("motion", ["metric", "steps"])
def test_the_first_closures_of_a_new_session_lack_evidence(motion):
    drive = mapped(motion=motion)
    drive.new_day()
    assert reasons(drive.go(range(50, 53))) == {"too little evidence"}


def test_the_odometry_disagrees_with_a_look_alike_while_mapping():
    found = mapped(LAP + 5).go(range(LAP + 5, LAP + 10), mistaken_by=40)
    assert reasons(found) == {"odometry disagrees"}


def test_while_localising_closures_first_lack_evidence_and_then_a_look_alike_is_contradicted():
    drive = localising()
    assert reasons(drive.go(range(30, 32))) == {"too little evidence"}
    drive.go(range(32, 60))
    assert reasons(drive.go(range(60, 65), mistaken_by=40)) == {"odometry disagrees"}


def test_the_table_the_report_and_a_live_count_follow_each_closure_to_the_end(tmp_path):
    closures = {query: make_closure(query, 0) for query in range(5, 11)}
    updates = {
        5: ClosureUpdate(reason="too little evidence"),
        6: ClosureUpdate((closures[5], closures[6])),
        7: ClosureUpdate(reason="odometry disagrees"),
        8: ClosureUpdate((closures[8],), (closures[5], closures[6])),
        9: ClosureUpdate((closures[6], closures[9])),
        10: ClosureUpdate(reason="odometry disagrees"),
    }
    odds = {1: -9.0, 2: -9.0, 3: 2.0, 4: -9.0} | dict.fromkeys(closures, 9.0)
    failures = {1: "still in view", 3: "too far"}
    path = tmp_path / "map.catslam"
    MapWriter(path, Config(), read_vocabulary().identity).close()
    live = refusals.RefusalCounter()
    with closing(DriveLog(path, Config())) as log:
        for index in range(11):
            frame = DescribedFrame(index, np.eye(4), make_keyframe(index))
            guess = Hypothesis(index, 0, odds[index]) if index else None
            reason = failures.get(index, "too few matches")
            found = VerifiedFrame(
                frame, Detection(hypothesis=guess), closures.get(index), (), reason
            )
            update = updates.get(index, ClosureUpdate())
            result = KeyframeResult(index, update, np.eye(4), np.eye(6), False, kept=False)
            log.add(found, result)
            live.add(found, result)
    with closing(RunReader(path)) as saved:
        results.write_loops(tmp_path / "loops.csv", saved, {})
        counts = results.refusal_counts(saved)
        summary = {"frames": 11, "keyframes": 11, "closures": 3, "stages": {}}
        write_report(tmp_path / "report.html", saved, summary, "")

    head, *rows = csv.reader((tmp_path / "loops.csv").read_text().splitlines())
    assert head[-2:] == ["qw", "reason"]
    assert [row[-1] for row in rows] == [
        *("still in view", "too few matches", "too far", "too few matches", "withdrawn", ""),
        *("odometry disagrees", "", "", "odometry disagrees"),
    ]
    assert live.counts == counts
    assert refusals.summary_lines(counts) == [
        "3 verified but not accepted (odometry disagrees: 2, withdrawn: 1)",
        "1 probable but not accepted (too far: 1)",
        "3 improbable, as is usual on new ground (too few matches: 2, still in view: 1)",
        refusals.ODOMETRY_ADVICE,
    ]
    page = (tmp_path / "report.html").read_text()
    assert "<th>odometry disagrees</th><td>verified</td><td>2</td>" in page
    assert "<b>withdrawn</b>" in page
    assert "odometry.rotation_noise_deg" in page


def test_the_manual_explains_every_reason():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert [reason for reason in get_args(Reason) if f"| `{reason}` |" not in page] == []
