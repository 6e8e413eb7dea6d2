"""The CPU cost of a whole `catslam run` of kitti-00-loop, beside another checkout's.

    CATSLAM_DATA=FOLDER ./run python benchmarks/run_cpu.py [CHECKOUT] [--rounds N] [--model]

The two run at once on one core, so that both meet the same load from the rest of the machine. Each
is counted from its first import to its exit. `git worktree add FOLDER COMMIT` makes a checkout.
Without one, this checkout runs beside itself, which shows the noise.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from common import argument_parser, data_folder, kitti_start

from catslam_ros.storage.model_file import usual_folder

OURS = Path(__file__).resolve().parents[1]
COMMAND = "import sys; from catslam_ros.cli.main import main; sys.exit(main())"
RESULTS = "loops.csv", "trajectory.tum"


def start(checkout, images, model, out):
    """With `-c`, Python looks for the package in the working directory first."""
    odometry = data_folder() / "kitti-00-loop/odometry.tum"
    arguments = images, "--odometry", odometry, "--set", f"detector.model={model}", "--out", out
    command = [sys.executable, "-c", COMMAND, "run", *arguments]
    return subprocess.Popen(command, cwd=checkout, stdout=subprocess.DEVNULL)


def cpu_s(process):
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_utime + usage.ru_stime


def run_both(other, images, model):
    """Our CPU seconds, the other checkout's, and whether they wrote the same results."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        processes = start(OURS, images, model, ours), start(other, images, model, theirs)
        costs_s = [cpu_s(process) for process in processes]
        if any(process.returncode for process in processes):
            sys.exit("a run failed")
        is_same = all(Path(ours, n).read_bytes() == Path(theirs, n).read_bytes() for n in RESULTS)
    return *costs_s, is_same


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("checkout", nargs="?", type=Path, default=OURS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--model", action="store_true", help="and not words alone")
    options = parser.parse_args()
    model = usual_folder() if options.model else "off"
    if not (options.checkout / "catslam_ros/cli/main.py").is_file():
        parser.error(f"{options.checkout} is not a checkout of this project")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    folder = data_folder() / "kitti-00-loop"
    with tempfile.TemporaryDirectory() as scratch:
        short = kitti_start(folder, 20, scratch)
        if not options.quick:
            run_both(options.checkout, short, model)  # A first run compiles the kernels.
        ratios = []
        for images in [short] if options.quick else [folder] * options.rounds:
            ours_s, theirs_s, is_same = run_both(options.checkout, images, model)
            ratios.append(ours_s / theirs_s)
            verdict = "the same results" if is_same else "DIFFERENT results"
            print(f"{ours_s:.1f} s beside {theirs_s:.1f} s, with {verdict}", flush=True)
    print(f"median ratio {median(ratios):.2f}")


if __name__ == "__main__":
    main()
