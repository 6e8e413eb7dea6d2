"""Run the `catslam` command as a user would, and measure what it wrote."""

import csv
import json
import logging
import re
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import NamedTuple
from unittest.mock import patch

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.cli.main import main
from catslam_ros.evaluation.measures import ate_m
from catslam_ros.formats.tum import read_odometry, write_tum
from catslam_ros.geometry import poses

KITTI_REVISITS = range(1559, 1642)
COMMAND = [sys.executable, "-c", "from catslam_ros.cli.main import main; raise SystemExit(main())"]


def catslam(*arguments, status=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == status, done.stderr
    return done


def refusal(*arguments, **options):
    """The one line with which the command refuses."""
    (line,) = catslam(*arguments, status=2, **options).stderr.splitlines()
    return line


class Done(NamedTuple):
    status: int
    said: str
    """Its output, its warnings and its error."""


def in_process(line):
    """Quicker than `catslam`. What would be a traceback is raised."""
    said = StringIO()
    logging.getLogger().addHandler(handler := logging.StreamHandler(said))
    try:
        with (
            patch("sys.argv", ["catslam", *line.split()]),
            patch("logging.basicConfig"),
            redirect_stdout(said),
            redirect_stderr(said),
        ):
            status = main()
    except SystemExit as end:
        status = end.code
    finally:
        logging.getLogger().removeHandler(handler)
    return Done(status, said.getvalue())


def contents(folder):
    """Of every file under it, by relative name."""
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def write_noise(folder, count=4):
    """The smallest input of a metric run: `images`, and `wheels.tum`."""
    (folder / "images").mkdir()
    for number, image in enumerate(
        np.random.default_rng(0).integers(0, 255, (count, 60, 80), "u1")
    ):
        cv2.imwrite(str(folder / f"images/{number}.png"), image)
    (folder / "wheels.tum").write_text("".join(f"{n} {n} 0 0 0 0 0 1\n" for n in range(count)))


def summary(run):
    return json.loads((run / "summary.json").read_text())


def loops(run, accepted=True):
    with (run / "loops.csv").open() as file:
        return [row for row in csv.DictReader(file) if row["accepted"] == "1" or not accepted]


def times(rows):
    return np.reshape([(float(r["query_time"]), float(r["match_time"])) for r in rows], (-1, 2)).T


class Truth:
    """A ground truth trajectory, from a TUM file."""

    def __init__(self, path):
        table = np.loadtxt(path)
        self.stamps, self.places = table[:, 0], table[:, 1:4]
        self.path = poses.from_xyz_quat(table[:, 1:])
        self.attitudes = Rotation.from_quat(table[:, 4:])

    def rows(self, stamps):
        return np.abs(self.stamps - np.asarray(stamps)[:, None]).argmin(axis=1)

    def gaps_m(self, rows):
        """How far apart the two ends of each closure really are."""
        query, match = map(self.rows, times(rows))
        return np.linalg.norm(self.places[query] - self.places[match], axis=1)

    def coverage(self, rows, revisits, reach_m):
        """The share of these frames that lie within `reach_m` of travel of a closure."""
        travel = np.r_[0, np.linalg.norm(np.diff(self.places, axis=0), axis=1).cumsum()]
        closed = travel[self.rows(times(rows)[0])]
        return np.mean([np.abs(closed - travel[frame]).min() <= reach_m for frame in revisits])

    def ate_m(self, *paths):
        table = np.concatenate([np.loadtxt(path) for path in paths])
        return ate_m(poses.from_xyz_quat(table[:, 1:]), self.path[self.rows(table[:, 0])])


def link_images(folder, images):
    folder.mkdir(parents=True)
    for number, image in enumerate(images):
        (folder / f"{number:06d}{image.suffix}").symlink_to(image)
    return folder


def number_after(words, text):
    """The first number that follows these words."""
    return float(re.search(re.escape(words) + r"\D*?(-?\d+\.?\d*)", text)[1])


def kitti_part(data, folder, frames):
    """Some of kitti-00-loop, with odometry that starts at the origin."""
    whole = data / "kitti-00-loop"
    link_images(folder / "image_0", sorted((whole / "image_0").iterdir())[frames])
    (folder / "calib.txt").symlink_to(whole / "calib.txt")
    (folder / "times.txt").write_text("\n".join((whole / "times.txt").read_text().split()[frames]))
    stamps_ns, values = map(
        np.array, zip(*read_odometry(whole / "odometry.tum").samples(), strict=True)
    )
    path = poses.from_xyz_quat(values[frames])
    write_tum(folder / "odometry.tum", stamps_ns[frames], poses.invert(path[0]) @ path)
    return [folder, "--odometry", folder / "odometry.tum"]
