"""How soon a robot that is carried off says `lost`, and that no other drive does. All simulated.

./run python benchmarks/kidnaps.py [--seeds 1 2] [--trials 10] [--only kidnaps|controls]

The office has two identical corridors and a bare one. The camera is never covered in a kidnap, and
the odometry never notices it. Each trial is a fork of a drive that is under way.
"""

import logging
import multiprocessing
from dataclasses import replace
from itertools import islice

import numpy as np
from common import argument_parser, drive_start
from support.keyframe_maker import KeyframeMaker

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.stages import DescribedFrame, Serial
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sensors.blindness import blankness
from catslam_ros.simulation.scenarios import realsense, simulate
from catslam_ros.storage.vocabulary_file import read_vocabulary

WORDS = read_vocabulary()
RATE_HZ, LAPS = 10, 4
QUICK_FRAMES = 240
TRIAL_M, MIN_JUMP_M, WRONG_M = 12.0, 1.5, 1.0


class Robot:
    """Drives along any rows of a simulated drive, with odometry that feels only the driving."""

    def __init__(self, drive):
        self.drive, self.slam = drive, Slam(Config(), WORDS)
        self.quantiser = KeyframeMaker(Config(), WORDS, drive.rig)
        self.odometry, self.count, self.driven_m, self.rows = np.eye(4), 0, 0.0, {}
        self.spoil = lambda row, frame: frame

    def go(self, rows):
        """Yields each keyframe's result."""
        for row in rows:
            step = poses.invert(self.drive.odometry[row - 1]) @ self.drive.odometry[row]
            self.odometry, self.count = self.odometry @ step, self.count + 1
            self.driven_m += poses.distance_m(step)
            stamp_ns = self.count * 10**9 // RATE_HZ
            if self.quantiser.is_due(stamp_ns, self.odometry):
                frame = self.spoil(row, self.drive.frame(row))
                images = tuple(0 * image if blankness(image) else image for image in frame.images)
                frame = replace(frame, stamp_ns=stamp_ns, images=images)
                keyframe = self.quantiser.describe(frame, self.odometry, "metric")
                serial = Serial(1, 0, self.count)
                frame = DescribedFrame(stamp_ns, self.odometry, keyframe, serial=serial)
                result = self.slam.process(frame).result
                self.rows[result.keyframe] = row
                yield result

    def error_m(self, index, map_from_base, known):
        """Against the truly nearest of the `known` poses, so that the map's drift is left out."""
        truth = self.drive.truth[self.rows[index]]
        gaps = {other: poses.invert(self.drive.truth[self.rows[other]]) @ truth for other in known}
        nearest = min(gaps, key=lambda other: poses.distance_m(gaps[other]))
        return poses.distance_m(poses.invert(known[nearest] @ gaps[nearest]) @ map_from_base)

    def drawn(self):
        """The poses from which the stored map's grid would be drawn."""
        pose_graph = self.slam.pose_graph
        pose_graph.solve_pending()
        relaxed = dict(zip(*pose_graph.poses(), strict=True))
        places = anchored_keyframes(pose_graph.map.summaries(), pose_graph.map.closures())
        return {place.index: relaxed[place.index] for place in places}


def forked(function, *arguments):
    receiver, sender = multiprocessing.Pipe(False)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=lambda: sender.send(function(*arguments)))
    process.start()
    sender.close()
    result = receiver.recv()
    process.join()
    return result


def carried_to(robot, row):
    """The metres driven on a wrong pose, those until it is found, ghosts, and false closures."""
    known, start_m = robot.drawn(), robot.driven_m
    wrong_m, found_m, is_wrong, ghosts, false = 0.0, np.inf, True, 0, 0
    for result in robot.go(range(row, len(robot.drive))):
        driven_m, index = robot.driven_m - start_m, result.keyframe
        known = {
            i: pose for i, pose in zip(*robot.slam.pose_graph.poses(), strict=True) if i in known
        }
        wrong_m = driven_m if is_wrong else wrong_m
        is_wrong = result.anchored and robot.error_m(index, result.map_from_base, known) > WRONG_M
        found_m = min(found_m, driven_m) if result.anchored and not is_wrong else found_m
        ghosts += bool(is_wrong and result.nearest)
        false += sum(is_false(robot, closure) for closure in result.closures.accepted)
        if driven_m > TRIAL_M:
            break
    drawn = robot.drawn()
    ghosts += sum(robot.error_m(i, drawn[i], known) > WRONG_M for i in drawn.keys() - known.keys())
    return wrong_m, found_m, ghosts, false


def is_false(robot, closure):
    match, query = (robot.drive.truth[robot.rows[i]] for i in (closure.match, closure.query))
    error = poses.invert(closure.match_from_query) @ poses.invert(match) @ query
    return poses.distance_m(error) > WRONG_M + (not closure.metric)


def kidnaps(drive, trials, rng):
    """Yields each trial's phase and figures. The robot is put down on a mapped route."""
    robot, lap, positions = Robot(drive), len(drive) // LAPS, drive.truth[:, :3, 3]
    phases = {
        "first lap": (lap // 3, 3 * lap // 4),
        "later laps": (lap, 3 * lap),
        "localising": (3 * lap, len(drive)),
    }
    at = 1
    for phase, (first, last) in phases.items():
        list(robot.go(range(at, at := first)))
        if phase == "localising":
            robot.slam.pose_graph.set_localising(True)
        for row in np.sort(rng.integers(first, last, trials)):
            list(robot.go(range(at, at := row)))
            mapped = np.arange(1, min(row, 3 * lap) - min(5 * RATE_HZ, lap // 6))
            is_far = np.linalg.norm(positions[mapped] - positions[row], axis=1) > MIN_JUMP_M
            target = int(rng.choice(mapped[is_far]))
            yield phase, forked(carried_to, robot, target), (int(row), target)


def spoilers(drive):
    """What may happen to the camera of a robot that is not carried off."""
    night = replace(drive.world.daylight, night_from_s=-np.inf)
    by_night = replace(drive, world=replace(drive.world, daylight=night))
    rng = np.random.default_rng(0)

    def dimmed(gain, noise):
        def dim(row, frame):
            images = (gain * image + rng.normal(4, noise, image.shape) for image in frame.images)
            return replace(frame, images=tuple(i.clip(0, 255).astype(np.uint8) for i in images))

        return dim

    return {
        "ordinary": lambda row, frame: frame,
        "black": dimmed(0, 0),
        "noise": dimmed(0, 8),
        "very dim": dimmed(0.08, 2),
        "dim": dimmed(0.25, 3),
        "headlamp": lambda row, frame: by_night.frame(row),
    }


def lost_keyframes(robot, spoil, first, localising):
    """The camera is spoilt for 6 s in every 15. Rooms that the map lacks are entered too."""
    robot.slam.pose_graph.set_localising(localising)
    robot.spoil = lambda row, frame: spoil(row, frame) if row // RATE_HZ % 15 < 6 else frame
    results = list(robot.go(range(first, first + len(robot.drive) // LAPS)))
    return sum(not result.anchored for result in results), len(results)


def controls(drive, most=None):
    """Yields each spoiler's name and counts, for the first `most` spoilers."""
    robot, at = Robot(drive), 1
    for first, localising in (1, False), (len(drive) // 3, True), (len(drive) // 2, False):
        list(robot.go(range(at, at := first)))
        for name, spoil in islice(spoilers(drive).items(), most):
            yield name, forked(lost_keyframes, robot, spoil, first, localising)


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--trials", type=int, default=10, help="for each phase, camera and seed")
    parser.add_argument("--only", choices=["kidnaps", "controls"])
    options = parser.parse_args()
    if options.quick:
        options.seeds, options.trials = [1], 1
    use_one_thread()
    logging.disable(logging.WARNING)
    trials, lost = {}, {}
    for seed in options.seeds:
        panorama = simulate("indoor", seed, LAPS).resampled(RATE_HZ)
        forward = replace(panorama, rig=(realsense(424, 240).left,))
        drives = {"forward": forward, "panorama": panorama}
        if options.quick:
            drives = {"forward": drive_start(forward, QUICK_FRAMES)}
        for camera, drive in drives.items():
            rng = np.random.default_rng(seed)
            for phase, figures, rows in (
                kidnaps(drive, options.trials, rng) if options.only != "controls" else ()
            ):
                trials.setdefault((camera, phase), []).append(figures)
                if figures[0] > 3 or any(figures[2:]):
                    print(f"seed {seed}, {camera}, {phase}, rows {rows}:", np.round(figures, 1))
            spoilt = controls(drive, 2 if options.quick else None)
            for name, counts in spoilt if options.only != "kidnaps" else ():
                lost[camera, name] = lost.get((camera, name), 0) + np.array(counts)
                if counts[0]:
                    print(f"seed {seed}, {camera}, {name}: lost at {counts[0]} keyframes")
    for (camera, phase), figures in trials.items():
        wrong_m, found_m, ghosts, false = np.transpose(figures)
        print(
            f"{camera}, {phase}: {np.sum(wrong_m <= 3)} of {len(figures)} within 3 m (median "
            f"{np.median(wrong_m):.1f}, worst {wrong_m.max():.1f}); found again after a median "
            f"{np.median(found_m):.1f} m; {np.count_nonzero(ghosts)} left a ghost; "
            f"{np.count_nonzero(false)} gave a false closure"
        )
    for (camera, name), (count, total) in lost.items():
        print(f"{camera}, {name}: lost at {count} of {total} keyframes")


if __name__ == "__main__":
    main()
