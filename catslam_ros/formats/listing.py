"""Lists of images with their times, such as TUM's rgb.txt and EuRoC's data.csv."""

import re
from pathlib import Path

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import SUFFIXES
from catslam_ros.formats.text import Table, read_text, without_comment

_PADDING = " \t\N{NO-BREAK SPACE}\"'"
_TIME = re.compile(r"""([-+.0-9eE]+(?:,[0-9]+(?=["']?[;\s]))?)["']?[,;\s]""")
"""A comma is a decimal one if another separator follows its digits."""


def read_listing(path: Path, layout: str) -> Table:
    """Rows of a time and a file's name. `layout` tells the user what a row should hold."""
    lines, rows = [], []
    for line, text in enumerate(read_text(path).split("\n"), 1):
        text = without_comment(text).lstrip(_PADDING)
        name, *others = re.split("[,;\t]", text, maxsplit=1)
        if others and name.strip(_PADDING).lower().endswith(SUFFIXES) and not _TIME.match(text):
            text = f"{others[0].strip(_PADDING + ',;')};{name}"  # The columns are exchanged.
        time = _TIME.match(text)
        rest = text[time.end() :].lstrip(_PADDING + ",;") if time else ""
        name = re.split("[,;]", rest, maxsplit=1)[0].strip(_PADDING)
        if time and name.lower().endswith(SUFFIXES):
            lines.append(line)
            rows.append([time[1].replace(",", "."), name.replace("\\", "/")])
        elif re.search(r"\w" if rows else "[0-9]", text):
            raise bad_row(path, line, layout)
    if not rows:
        raise CatslamError(f"{path} lists no images; give each a row of {layout}")
    return Table(path, [], lines, rows)


def bad_row(path: Path, line: int, layout: str) -> CatslamError:
    return CatslamError(f"{path} line {line} is not {layout}; correct it, or copy the file again")
