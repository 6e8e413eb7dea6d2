"""The one place that reads YAML, safely and within limits."""

import re
from pathlib import Path
from typing import Any

import yaml
from yaml.composer import Composer

from catslam_ros.errors import CatslamError
from catslam_ros.formats.text import UNDECODED, read_text

MAX_YAML_BYTES = 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 200_000
"""With every alias written out."""
_TOO_DEEP = f"it nests deeper than the limit of {MAX_YAML_DEPTH} levels"


class _Loader(Composer, yaml.CSafeLoader):
    """A safe YAML loader, without the silent conversions of YAML 1.1.

    libyaml parses, for speed, and Python composes, so that the values can be counted.
    """

    def __init__(self, text: str) -> None:
        yaml.CSafeLoader.__init__(self, text)
        Composer.__init__(self)
        self._depth = 0
        self._values = 0
        self._sizes: dict[str, tuple[int, int]] = {}
        """For each finished anchor, how many values it holds and how deeply they nest."""
        self._deepest = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        """Count values and depth as they would be with every alias written out."""
        event: Any = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            if event.anchor in self.anchors and event.anchor not in self._sizes:
                self._refuse(event, f"the alias '{event.anchor}' is inside its own value")
            self._count(event, *self._sizes.get(str(event.anchor), (0, 0)))
            return super().compose_node(parent, index)
        before = self._values
        deepest = self._deepest
        self._deepest = 0
        self._count(event, 1, 1)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if event.anchor:
            self._sizes[event.anchor] = self._values - before, self._deepest - self._depth
        self._deepest = max(self._deepest, deepest)
        return node

    def _count(self, event: yaml.Event, values: int, levels: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, self._depth + levels)
        if self._deepest > MAX_YAML_DEPTH:
            self._refuse(event, _TOO_DEEP)
        if self._values > MAX_YAML_VALUES:
            aliases = "with its aliases " if self.anchors else ""
            self._refuse(event, f"{aliases}it has over {MAX_YAML_VALUES:,} values")

    def _refuse(self, event: Any, problem: str) -> None:
        raise yaml.MarkedYAMLError(
            problem=problem, problem_mark=event.start_mark, note="write it more plainly"
        )

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"'{key.value}' is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def integer(self, node: yaml.ScalarNode) -> int | str:
        """Leave 010 and 1:30 as text, which YAML 1.1 would make 8 and 90."""
        if re.match(r"[+-]?0[0-9]|.*:", node.value):
            return str(node.value)
        return self.construct_yaml_int(node)

    def string(self, node: yaml.ScalarNode) -> str:
        if UNDECODED in node.value:
            problem, fix = "the text is not UTF-8, so its accents are ambiguous", "save it as UTF-8"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark, note=fix)
        return str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.integer)
_Loader.add_constructor("tag:yaml.org,2002:str", _Loader.string)


def read_yaml(path: Path) -> dict[str, Any]:
    """The file's top-level mapping. An empty file gives an empty one."""
    text = read_text(path, MAX_YAML_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    # YAML forbids tabs even where they mean nothing: after a key, a comma or the last word.
    text = re.sub(r"(?<=\S)[ \t]*\t", " ", text)
    text = re.sub(r"(?m)^%YAML:.*", "", text)  # OpenCV's directive, which is not valid YAML
    try:
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise CatslamError(f"{path}{_described(error, text)}") from None
    except (yaml.YAMLError, ValueError, OverflowError, RecursionError) as error:
        reason = str(error).partition("\n")[0]
        raise CatslamError(f"{path} is not valid YAML: {reason}; correct it") from None
    if content is not None and not isinstance(content, dict):
        raise CatslamError(f"{path} is not a YAML mapping; write lines of 'name: value'")
    return content or {}


def _described(error: yaml.MarkedYAMLError, text: str) -> str:
    problem = str(error.problem)
    mark = error.problem_mark
    found = "".join(text.split("\n")[mark.line : mark.line + 1])[mark.column :][:1] if mark else ""
    if "nesting depth" in problem:  # libyaml looks ahead, and may meet its own limit first.
        problem = _TOO_DEEP
    elif "cannot start any token" in problem:
        problem = f"{found!r} cannot start a key or a value"
    fix = error.note or ("indent with spaces" if found == "\t" else "correct the YAML")
    return f"{f' line {mark.line + 1}' if mark else ''}: {problem}; {fix}"
