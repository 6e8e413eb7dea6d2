"""Kills a command at seeded moments, and checks what each kill leaves.

`python -m support.kills COMMAND SEED` works in the current folder. It forks for each kill, so that
the imports are paid for once. A moment is a line of the code that writes files, since a moment
chosen by the clock would nearly always fall in the computing between two writes.
"""

import os
import shutil
import signal
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from catslam_ros.config import Config
from catslam_ros.formats.drafts import DRAFT_PREFIX
from catslam_ros.pipeline.pose_graph import PoseGraph
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary
from support.flips import rows_of
from support.made_clouds import corridor, write_corridor
from support.runs import contents, in_process, write_noise

KILLS = 20
WRITING = (
    "drafts.py", "database_files.py", "map_writer.py", "run_folder.py", "results.py", "database.py",
    "ply.py", "grid_file.py", "cli/run.py", "offline/export.py", "cli/maps.py",
)  # fmt: skip
EXPORT = "--cloud out/c.ply --grid out/g.yaml --graph out/g.g2o --trajectory out/t.tum"


def command(line):
    def call():
        done = in_process(line)
        assert done.status == 0, done.said

    return call


def save(source):
    """What `save_map` does with `overwrite`, on a map that is being written."""
    with closing(PoseGraph(Config(), read_vocabulary().identity, Path(source))) as pose_graph:
        pose_graph.save(Path("out/saved.catslam"))


JOBS = {
    "merge": (
        command("merge a a --out out/old.catslam"),
        command("merge a b --out out/new.catslam"),
    ),
    "export": (command(f"export a {EXPORT}"), command(f"export b {EXPORT}")),
    "save": (lambda: save("a"), lambda: save("b")),
    "run": (
        command("run images --out out --odometry wheels.tum"),
        command("run images --out out --odometry wheels.tum --map b --seed 1"),
    ),
}
"""What leaves the earlier files, and what is killed."""


def traced(job, on_line):
    def trace(frame, event, _):
        if event == "line":
            on_line((frame.f_code.co_filename, frame.f_lineno))
        return trace

    sys.settrace(lambda frame, *_: trace if frame.f_code.co_filename.endswith(WRITING) else None)
    try:
        job()
    finally:
        sys.settrace(None)


def kill(job, line, count):
    """Whether it came to that line so often."""
    seen = Counter()

    def on_line(here):
        seen[here] += 1
        if (here, seen[here]) == (line, count):
            os.kill(os.getpid(), signal.SIGKILL)

    if not (child := os.fork()):
        try:
            traced(job, on_line)
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def meaning(path):
    """What a whole file holds, but for timings and random serial numbers."""
    if path.suffix == ".catslam" or path.name in ("a", "b"):
        with closing(MapReader(path)) as saved:
            saved.check_whole()
        return {
            table: rows for table, rows in rows_of(path).items() if table not in ("meta", "poses")
        }
    if path.name in ("summary.json", "report.html"):
        text = path.read_text()
        return text[:50], text[-9:].lstrip("0123456789. ")[-4:], text.count("<section")
    return path.stat().st_size if path.suffix == ".catlog" else path.read_bytes()


def results():
    """The files under final names."""
    hidden = (DRAFT_PREFIX, "unfinished")
    paths = [path for path in Path("out").iterdir() if not path.name.startswith(hidden)]
    return {path.name: meaning(path) for path in paths if not path.name.endswith(("-wal", "-shm"))}


def main(name, seed):
    use_one_thread()
    write_noise(Path())
    write_corridor(Path("a"), (2,), corridor())
    write_corridor(Path("b"), (3,), corridor())
    earlier, job = JOBS[name]
    earlier()
    files, inputs, old = contents(Path()), [meaning(Path(n)) for n in "ab"], results()

    def restore():
        shutil.rmtree("out")
        for path in Path().glob("[ab]-*"):
            path.unlink()
        for path, content in files.items():
            Path(path).parent.mkdir(exist_ok=True)
            Path(path).write_bytes(content)

    lines, rng, states = Counter(), np.random.default_rng(seed), Counter()
    job()  # Whatever is done only once, such as an import, is no moment of a later call.
    restore()
    traced(job, lambda line: lines.update([line]))
    new = results()
    while states.total() < KILLS:
        restore()
        line = sorted(lines)[rng.integers(len(lines))]
        if not kill(job, line, rng.integers(lines[line]) + 1):
            continue
        assert [meaning(Path(n)) for n in "ab"] == inputs, line
        left = results()
        for path in Path("out").glob("unfinished*.catslam"):
            meaning(path)
        assert all(left[n] in (old.get(n), new.get(n)) for n in left), line
        # Between two renames, only the file that describes the others may be absent.
        indices = {"summary.json", "g.yaml"} & old.keys()
        absent = old.keys() - left.keys() - indices
        assert not absent or (absent, left["map.1.catslam"]) == (
            {"map.catslam"},
            old["map.catslam"],
        )
        state = "earlier" if left == old else "new" if left == new else "between"
        assert state != "between" or indices - left.keys(), line
        states[state] += 1
        if state != "new" and states.total() % 5 == 0:
            job()
            assert not list(Path("out").glob(f"{DRAFT_PREFIX}*")), line
    sys.stdout.write(f"{dict(states)}\n")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
