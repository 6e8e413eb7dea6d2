"""Accuracy, refusals and CPU time of 3D ICP. CATSLAM_DATA names the folder of real recordings."""

import time
from functools import cache
from itertools import combinations, islice, starmap

import numpy as np
from common import argument_parser, data_folder

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.gathering import gather
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.simulation import range_sensors
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.verification.laser.icp import align

AT_BASE = (0, 0, 0, 0, 0, 0, 1)
NEIGHBOURS = 30
SPACING_M, SPACING_RAD = 0.5, 0.5


def keyframes_of(odometry):
    """The indices at which the robot has moved or turned enough."""
    planar = np.array([poses.to_planar(pose) for pose in odometry])
    chosen = [0]
    for index, (x, y, yaw) in enumerate(planar):
        dx, dy, turn = planar[chosen[-1]] - (x, y, yaw)
        if np.hypot(dx, dy) >= SPACING_M or np.cos(turn) <= np.cos(SPACING_RAD):
            chosen.append(index)
    return np.array(chosen)


def neighbourhood(odometry, keyframes, cloud_between, centre, future):
    """What the verifier would hand over, had `centre` been a keyframe."""
    past = keyframes[keyframes < centre][-NEIGHBOURS - 1 :]
    chain = [*past, centre, *keyframes[keyframes > centre][: NEIGHBOURS * future]]
    base_from_odom = poses.invert(odometry[centre])
    return [
        (base_from_odom @ odometry[chain[at]], cloud_between(chain[at - 1], chain[at]))
        for at in sorted(range(1, len(chain)), key=lambda at: abs(at - len(past)))
    ]


def velodyne_cases(data):
    clouds = {}
    for path in sorted(data.glob("semantickitti/*/velodyne/*.bin")):
        rows = np.fromfile(path, np.float32).reshape(-1, 4)
        scan = Scan(0, "velodyne", AT_BASE, rows[:, :3], rows[:, 3])
        clouds[int(path.stem)] = [(np.eye(4), gather([scan], lambda _: np.eye(4), np.eye(4)))]
    truth = np.loadtxt(data / "truth/semantickitti-08-720-from-1500.txt")
    others = [pair for pair in combinations(clouds, 2) if pair != (720, 1500)]
    yield "KITTI 08, reverse loop", [(clouds[1500], clouds[720], True, truth)]
    yield (
        "KITTI, different places",
        [(clouds[a], clouds[b], turned, None) for a, b in others for turned in (False, True)],
    )


def segway(drive, truth, odometry):
    """The sides of an alignment, for a drive along `truth` at the drive's stamps."""
    true_track, wheels = OdometryTrack(), OdometryTrack()
    for track, path in (true_track, truth), (wheels, odometry):
        for stamp_ns, values in zip(drive.stamps_ns, poses.to_xyz_quat(path), strict=True):
            track.add(stamp_ns, values)
    keyframes, start_ns = keyframes_of(odometry), drive.stamps_ns[0]

    @cache
    def cloud_between(previous, index):
        period_ns = round(1e9 / range_sensors.SEGWAY_LASERS[0].rate_hz)
        scans = []
        for at in range(drive.stamps_ns[index], drive.stamps_ns[previous], -period_ns):
            pose, time_s = true_track.at(at), (at - start_ns) / 1e9
            for seed, laser in enumerate(range_sensors.SEGWAY_LASERS, at):
                scans.append(range_sensors.scan(drive.world, laser, pose, time_s, at, seed))
        return gather(scans, wheels.at, odometry[index])

    return lambda centre, future: neighbourhood(odometry, keyframes, cloud_between, centre, future)


def simulated_cases(name, frames):
    """The second pass is another seed's drive, run backward in time and turned about."""
    drive, other = simulate(name, laps=1), simulate(name, seed=1, laps=1)
    about = poses.from_planar(0, 0, np.pi)
    back = [
        np.concatenate([path[::-1] @ about] * 2)[: len(drive)]
        for path in (other.truth, other.odometry)
    ]
    first, second = segway(drive, drive.truth, drive.odometry), segway(drive, *back)
    same, apart = [], []
    for query in frames:
        nearest = np.linalg.norm((drive.truth - back[0][query])[:, :3, 3], axis=1).argmin()
        match = int(np.clip(nearest + query % 5 - 2, 1, len(drive) - 1))
        truth = poses.invert(drive.truth[match]) @ back[0][query]
        same.append((second(query, False), first(match, True), truth[0, 0] < 0, truth))
        far = (match + len(drive) // 3) % (len(drive) - 1) + 1
        apart += [(same[-1][0], first(far, True), turned, None) for turned in (False, True)]
    yield f"{name} (simulated), opposite pass", same
    yield f"{name} (simulated), different places", apart


def report(name, cases):
    costs_ms, errors, nees, accepted = [], [], [], 0
    for query, match, turned, truth in cases:
        start_s = time.process_time()
        found = align(query, match, bool(turned))
        costs_ms.append(1e3 * (time.process_time() - start_s))
        accepted += found is not None
        if found and truth is not None:
            error = poses.to_motion(poses.invert(found.match_from_query) @ truth)
            errors.append([np.linalg.norm(error[:3]), np.degrees(np.linalg.norm(error[3:]))])
            nees.append(error @ np.linalg.solve(found.covariance, error))
    line = f"{name}: {accepted} of {len(costs_ms)} accepted, {np.median(costs_ms):.0f} ms"
    if errors:
        line += "; median {:.3f} m {:.2f} deg".format(*np.median(errors, axis=0))
        line += ", worst {:.3f} m {:.2f} deg".format(*np.max(errors, axis=0))
        line += f", mean NEES {np.mean(nees):.1f}"
    print(line, flush=True)


def main():
    quick = argument_parser(__doc__).parse_args().quick
    use_one_thread()
    data = data_folder()
    simulated = {"town": range(26, 200, 7), "campus": range(14, 125, 6)}
    if quick:
        simulated = {"town": [26]}
    groups = [velodyne_cases(data), *starmap(simulated_cases, simulated.items())]
    for group in groups:
        for name, cases in group:
            report(name, islice(cases, 2 if quick else None))


if __name__ == "__main__":
    main()
