"""Seeded bit flips in a map, and the results that they must not change."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np

from catslam_ros.config import Config
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary
from support.runs import contents, in_process

PAGE = 4096
RUN = "run images --odometry wheels.tum --out out --map m"
COMMANDS = {
    "info": "info m",
    "export": "export m --cloud out/c.ply --grid out/g.yaml --graph out/g --trajectory out/t",
    "merge into": "merge m small --out out/map.catslam",
    "merge from": "merge small m --out out/map.catslam",
    "localise": f"{RUN} --localize",
    "continue": RUN,
}
_NOT_REPEATABLE = "summary.json", "report.html", "map.catlog"


def upgraded(source, path):
    MapWriter(Path(shutil.copy(source, path)), Config(), read_vocabulary().identity).close()
    return path


def flips(path, seed, count):
    """Yields where each is, and the file with it.

    Clouds and features fill most of a map, so the flips go by turns to any byte, to the file's
    header, to the schema, to a page's header, and to the stored values of each table.
    """
    whole, rng = path.read_bytes(), np.random.default_rng(seed)
    tables = [rows for rows in rows_of(path).values() if rows]
    for number in range(count):
        match number % 8:
            case 0 | 1:
                at = rng.integers(len(whole))
            case 2:
                at = rng.integers(100 if number % 16 < 8 else PAGE)
            case 3 | 4:
                at = rng.integers(len(whole) // PAGE) * PAGE + rng.integers(16)
            case _:
                rows = tables[rng.integers(len(tables))]
                blobs = [
                    v for v in rows[rng.integers(len(rows))] if isinstance(v, bytes | str) and v
                ]
                value = blobs[rng.integers(len(blobs))]
                start = whole.find((value if isinstance(value, bytes) else value.encode())[:128])
                # A row's key and the lengths of its values come just before the first of them.
                at = (start + rng.integers(-24, min(len(value), 128))) % len(whole)
        damaged = bytearray(whole)
        damaged[at] ^= 1 << rng.integers(8)
        yield int(at), bytes(damaged)


def rows_of(path):
    with closing(MapReader(path)) as saved:
        order = {table: ", ".join(layout.key) for table, layout in saved.db.tables.items()}
        return {table: saved.db.get(table, f"ORDER BY {key}") for table, key in order.items()}


def outcome(command):
    """What it says and writes, run on `m` in the working folder. None if it refuses that."""
    out = Path("out")
    shutil.rmtree(out, ignore_errors=True)
    done = in_process(COMMANDS[command])
    if done.status:
        assert (done.status, done.said.count("\n"), out.exists()) == (2, 1, False), done.said
        assert done.said.startswith("catslam: error: m is "), done.said
        return None
    files = {name: data for name, data in contents(out).items() if name not in _NOT_REPEATABLE}
    if "map.catslam" in files:
        files["map.catslam"] = rows = rows_of(out / "map.catslam")
        rows["meta"] = [row for row in rows["meta"] if row[0] != "cursor"]  # It has a random part.
    return done.said, files
