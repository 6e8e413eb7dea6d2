"""Each benchmark still runs, on its `--quick` input. No figure is judged, and no time."""

import re
import subprocess
import sys

import pytest
from support.paths import ROOT

from catslam_ros.storage import model_file

SCRIPTS = {path.stem: path for path in sorted((ROOT / "benchmarks").glob("*.py"))}
BENCHMARKS = [name for name, path in SCRIPTS.items() if "__main__" in path.read_text()]
NEED_MODEL = {"patches", "recognition"}
NEED_ROS = {"depth_load", "grid", "memory", "segway_load"}
FIGURES = {  # A line from each part of a benchmark. `#` is a finite number, and `...` is any text.
    "depth_load": ["image to graph: p50 #", "peak PSS: # MB", "free cells that are free: #%"],
    "depth_odometry": ["tum-fr1-desk ... ATE # m CPU # ms within #", "arkit-room ... ATE # m"],
    "detector_speed": ["# words # # # #", "# + patches # # # #", "# FAB-MAP # # #"],
    "fusion": ["with its IMU: tracker # ms a step, stage # ms, ratio #", "intel-lab: tracker #"],
    "gnss": ["RTK, no fault: fixes #, ours #, live #", "# km: # ms of CPU a keyframe"],
    "graph": [
        "restored in # s", "ATE # m falls to # m", "written in # s",
        *(f"grouped {method} keeps # of # false" for method in ("ours", "gnc", "cauchy", "pcm")),
    ],
    "grid": ["an update takes # ms", "ten times the map: # times", "its grid came ... s later"],
    "icp": [
        "reverse loop: # of # accepted, # ms; median # m",
        "(simulated), opposite pass: # of #",
    ],
    "kidnaps": ["first lap: # of #", "localising: # of #", "black: lost at # of # keyframes"],
    "labels": ["training: # s", "as a keyframe #%", "right: #% of #"],
    "landmarks": ["CPU # ms an update", "kitti-06-stereo: ... ATE # cm", "spread up to # mm"],
    "laser": ["intel-lab: # scans", "CPU # s, and # s", "RSS in MB, by tenths: #", "error # m"],
    "lasting_maps": ["# # # # # # #", "# maps open, of # to # keyframes", "ready in # s and # MB"],
    "lidar": ["kitti-0005-lidar ATE # m, CPU # ms"],
    "mapping": ["teddy: #% valid", "wheels/map.catslam: # keyframes, # ms each to draw"],
    "memory": ["pose_graph # MB", "all # MB"],
    "patches": ["for each image: # ms of CPU", "their sum #% above every false pair"],
    "recognition": [
        "night: # keyframes", "kitti: # keyframes", "the default recall #%",
        "FAB-MAP with a tree from the map recall #%",
    ],
    "relocalisation": ["| kitti-00-loop | # of #", "| euroc-v101-keyframes | # of #"],
    "run_cpu": ["# s beside # s, with the same results", "median ratio #"],
    "segway_load": ["pairs dropped: # of #", "every keyframe: p50 #", "the map file holds # MB"],
    "stereo_odometry": ["simulated suburb, ... ATE # m", "kitti-06-stereo ... ATE # m CPU # ms"],
    "words": ["kitti-03-stereo # + # = # ms"],
}  # fmt: skip


def test_every_benchmark_has_figures_to_look_for():
    assert set(BENCHMARKS) == set(FIGURES)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_quick_run_prints_its_figures(name, data, tmp_path, monkeypatch, request):
    monkeypatch.setenv("CATSLAM_DATA", str(data))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    if name in NEED_MODEL:
        monkeypatch.setenv(model_file.VARIABLE, str(request.getfixturevalue("model")))
    if name in NEED_ROS:
        request.getfixturevalue("ros")  # For a DDS domain of its own.
    command = [sys.executable, SCRIPTS[name], "--quick"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=900)
    assert done.returncode == 0, done.stderr
    printed = re.sub(" +", " ", done.stdout)
    for line in FIGURES[name]:
        pattern = re.escape(line).replace(r"\#", r"\d[\d.,]*").replace(r"\.\.\.", ".*")
        assert re.search(pattern, printed), f"no '{line}' in:\n{done.stdout}"
