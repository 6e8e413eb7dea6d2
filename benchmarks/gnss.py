"""Simulated receivers and faults against the truth, and the cost of a long drive.

    ./run python benchmarks/gnss.py

Each drive is 1.2 km in four minutes, with odometry and fixes alone. Figures are in metres.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

from common import argument_parser
from support.gnss_runs import run
from support.made_fixes import BAD_ODOMETRY, POOR, RTK, Drive, Outing

from catslam_ros.runtime.resources import use_one_thread

RECEIVERS = {"RTK": RTK, "plain": {}, "poor": POOR}
CASES = {
    "no fault": {},
    "bad odometry": BAD_ODOMETRY,
    "hills, in 3D": {"hills_rad": 0.08, "is_planar": False, "scale": 1.03},
    "a jump": {"jumps": ((100, 140, 25),)},
    "multipath": {"ramps": ((100, 130, 25),)},
    "an outage": {"outages": ((60, 160),)},
}


def outcome_of(outing):
    with tempfile.TemporaryDirectory() as folder:
        return run(Drive(outing), Path(folder))


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    use_one_thread()
    usual = Outing(duration_s=10 if arguments.quick else 240, seed=arguments.seed)
    for receiver, noise in list(RECEIVERS.items())[: 1 if arguments.quick else None]:
        for case, changes in list(CASES.items())[: 1 if arguments.quick else None]:
            outcome = outcome_of(replace(usual, **noise, **changes))
            print(
                f"{receiver}, {case}: fixes {outcome.fixes:.2f}, ours {outcome.level:.2f}, "
                f"live {outcome.live:.2f}, shape {outcome.shape:.2f}, jolt {outcome.jolt:.2f}"
            )
    for factor in 2, 16:
        outing = replace(usual, duration_s=usual.duration_s * (1 if arguments.quick else factor))
        length_km = outing.duration_s * outing.speed_m_s / 1000
        print(f"{length_km:.1f} km: {outcome_of(outing).graph_ms:.1f} ms of CPU a keyframe")


if __name__ == "__main__":
    main()
