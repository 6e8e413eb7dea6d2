"""What a command leaves when it is refused or cannot write. test_kills.py has the kills."""

import os
import resource
import shutil
import signal
from contextlib import closing, contextmanager

import pytest
from support import made_recordings as made
from support.made_clouds import corridor, write_corridor
from support.runs import contents, in_process, write_noise

from catslam_ros.errors import CatslamError
from catslam_ros.pipeline.slam import Slam
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.storage.map_reader import MapReader, SharedMap
from catslam_ros.storage.vocabulary_file import read_vocabulary

RUN = "run images --odometry wheels.tum --out out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("catslam_ros.storage.database_files.LOCK_WAIT_S", 0)
    write_noise(tmp_path)
    return tmp_path


@contextmanager
def files_of_at_most(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def fail_at(monkeypatch, keyframe):
    process = Slam.process

    def failing(self, frame):
        last = self.pose_graph.last_keyframe
        if (last.index + 1 if last else 0) >= keyframe:
            raise CatslamError("bad input")
        return process(self, frame)

    monkeypatch.setattr(Slam, "process", failing)


@pytest.mark.parametrize(
    ("flags", "named"),
    [("--cloud c.ply", "c.ply"), ("--grid g.yaml", "g.pgm"), ("--graph g.g2o", "g.g2o")],
)
def test_a_failed_export_names_its_file_and_changes_none(folder, flags, named):
    write_corridor(folder / "m", (2,), corridor())
    write_corridor(folder / "n", (12,), corridor())
    assert in_process(f"export m {flags} --trajectory t.tum").status == 0
    before = contents(folder)
    with files_of_at_most(1500):
        done = in_process(f"export n {flags} --trajectory t.tum")
    assert f"cannot write {named}: File too large" in done.said
    assert contents(folder) == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    ("line", "target"),
    [
        ("export m --grid g.yaml", "g.pgm"),
        ("export m --trajectory t.tum", "t.tum"),
        ("relax g.g2o --out r.g2o", "r.g2o"),
        ("merge m m --out both", "both"),
        (f"{RUN} --map m", "out/map.catslam"),
        (f"{RUN} --map m", "out/map.catlog"),
        (RUN, "out/report.html"),
    ],
)
def test_no_result_is_written_through_a_link_to_a_map(folder, line, target, link):
    path = write_corridor(folder / "m", (2,), corridor())
    assert in_process("export m --graph g.g2o").status == 0
    (folder / "out").mkdir()
    link(path, folder / target)
    before = contents(folder)
    done = in_process(line)
    assert (done.status, target in done.said or "m would be" in done.said) == (2, True)
    assert contents(folder) == before


def test_a_maps_write_ahead_log_is_no_target(folder):
    write_corridor(folder / "m", (2,))
    assert "would be part of" in in_process("export m --graph m-wal").said


@pytest.mark.parametrize("cause", ["bad input", "localising in", "read-only", "damaged"])
def test_a_refused_run_has_changed_nothing(folder, monkeypatch, cause):
    assert in_process(RUN).status == 0
    shutil.copy(folder / "wheels.tum", folder / "out/odometry.tum")
    (folder / "cut").write_bytes((folder / "out/map.catslam").read_bytes()[:-4096])
    before, line = contents(folder), "run images --odometry out/odometry.tum --out out"
    with closing(SharedMap(folder / "out/map.catslam", read_vocabulary().identity)) as robot:
        if cause != "localising in":
            robot.close()
        if cause == "read-only":
            (folder / "out/report.html").chmod(0o444)
        fail_at(monkeypatch, 0)
        assert cause in in_process(line + " --map cut" * (cause == "damaged")).said
    assert in_process("run images --out new/out").status == 2
    assert contents(folder) == before
    assert not (folder / "new").exists()


def test_a_run_that_fails_midway_keeps_its_map_apart_from_the_earlier_results(folder, monkeypatch):
    assert in_process(RUN).status == 0
    before = contents(folder)
    fail_at(monkeypatch, 2)
    for name in "out/unfinished.catslam", "out/unfinished.1.catslam":
        assert f"bad input; the map so far is in {name}" in in_process(RUN).said
        with closing(MapReader(folder / name)) as saved:
            assert len(saved.indices()) == 2
    assert before.items() <= contents(folder).items()


def test_a_run_leaves_no_table_of_the_last_and_keeps_the_users_settings(folder):
    assert in_process(RUN).status == 0
    assert in_process("run images --out out --config out/config.yaml").status == 2
    (folder / "out/config.yaml").write_text("seed: 7  # Mine.\n")
    assert in_process("run images --out out --config out/config.yaml").status == 0
    assert (folder / "out/config.1.yaml").read_text() == "seed: 7  # Mine.\n"
    assert {path.name for path in (folder / "out").iterdir()} == {
        *("map.catslam", "map.1.catslam", "map.catlog", "config.yaml", "config.1.yaml"),
        *("summary.json", "loops.csv", "report.html"),
    }


def test_poses_that_are_not_joined_to_the_map_are_named(folder):
    assert "not in the map's frame" not in in_process(RUN).said
    write_corridor(folder / "m", (3,))
    for flags in "", "--localize":
        said = in_process(f"{RUN} --map m {flags}").said
        assert "4 of the 4 poses in trajectory.tum are not in the map's frame" in said
        assert "0.000 to 3.000 s" in said
        assert "4 of the 4 poses" in (folder / "out/report.html").read_text()
    write_corridor(folder / "two", (3, 2))
    assert "g.g2o: 2 of its 5 poses" in in_process("export two --graph g.g2o").said
    assert "poses are of" not in in_process("export m --graph g.g2o").said


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("is_bag", [False, True])
def test_a_recording_appears_whole_or_not_at_all(folder, is_bag, exists):
    def write(events):
        if is_bag:
            write_bag(folder / "drive", made.SENSORS, events)
        else:
            write_rig_folder(folder / "drive", made.SENSORS, events)

    def interrupted():
        yield from made.events()
        assert not list(folder.glob("drive/[!.]*"))
        raise KeyboardInterrupt

    if exists:
        (folder / "drive").mkdir()
    before = sorted(folder.rglob("*"))
    with pytest.raises(KeyboardInterrupt):
        write(interrupted())
    with files_of_at_most(300), pytest.raises(CatslamError, match=r"cannot write \S*/drive:"):
        write(made.events())
    assert sorted(folder.rglob("*")) == before
    write(made.events())
    assert in_process("info drive").status == 0
    assert not list(folder.rglob(".*"))
