"""What a release has offered must keep working. Add to released.txt; change or remove no line.

A line gives a name, `NAME = DEFAULT`, or `NAME takes VALUE`. The values are each choice and the
ends of each range, and they are tried, so a range may grow but not shrink.
"""

import inspect
import json
import re
from enum import EnumMeta
from typing import Literal, get_args, get_origin, get_type_hints

import typer.main
from support.paths import ROOT

from catslam_ros import api
from catslam_ros.cli.main import app
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.nodes.bringup.robots import ROBOTS
from catslam_ros.simulation.scenarios import SCENARIOS

TAKES = " takes "
FAR, NEAR = 100_000, 0.001
"""They stand for the end of a range that has none, and for the step inside an open end."""


def commands(command, name):
    """Each command and its subcommands, by the words that run it."""
    yield name, command
    for word, part in getattr(command, "commands", {}).items():
        yield from commands(part, f"{name} {word}")


COMMANDS = dict(commands(typer.main.get_command(app), "catslam"))


def default(name, value):
    return f"{name} = {json.dumps(value, default=str)}"


def command_line():
    for name, command in COMMANDS.items():
        options = [p for p in command.params if p.param_type_name == "option"]
        arguments = [p for p in command.params if p not in options]
        yield name + " ARGUMENT" * len(arguments)
        for place, argument in enumerate(arguments):
            if not argument.required:
                yield default(f"{name} ARGUMENT {place}", argument.default)
        for option in options:
            for flag in option.opts:
                yield f"{name} {flag}"
                if not option.required:
                    yield default(f"{name} {flag}", option.default)
                yield from taken(f"{name} {flag}", option_values(command, option))
    yield from (f"scenario {name}" for name in SCENARIOS)


def option_values(command, option):
    kind = get_type_hints(command.callback).get(option.name)
    if isinstance(kind, EnumMeta):
        return [choice.value for choice in kind]
    if {int, float} & {kind, *get_args(kind)}:
        return [option.min or 0, option.max or FAR]
    return []


def parse_flag(name, value):
    """As the command does before it runs. Whatever else it requires is given too."""
    words, _, flag = name.rpartition(" ")
    required = [p for p in COMMANDS[words].params if p.required]
    others = [f"{p.opts[0]}=x" if p.param_type_name == "option" else "x" for p in required]
    COMMANDS[words].make_context(words, [*others, f"{flag}={value}"])


def settings(section, prefix="setting "):
    for key, schema in section.model_json_schema()["properties"].items():
        name, value = prefix + key, getattr(section, key)
        if hasattr(value, "model_json_schema"):
            yield from settings(value, f"{name}.")
        else:
            yield from (name, default(name, value), *taken(name, edge_values(schema)))


def edge_values(schema):
    """The choices, or the ends of the range, that a JSON schema allows."""
    if "enum" in schema:
        return schema["enum"]
    if schema.get("type") in ("integer", "number"):
        step = 1 if schema["type"] == "integer" else NEAR
        low = schema.get("minimum", schema.get("exclusiveMinimum", -FAR - step) + step)
        high = schema.get("maximum", schema.get("exclusiveMaximum", FAR + step) - step)
        return [round(low, 6), round(high, 6)]
    return []


def taken(name, values):
    return filter(is_taken, (name + TAKES + json.dumps(value) for value in values))


def is_taken(line):
    name, _, text = line.partition(TAKES)
    try:
        if name.startswith("catslam"):
            parse_flag(name, json.loads(text))
        elif name.startswith("setting"):
            Config().updated({name.removeprefix("setting "): json.loads(text)})
        else:
            return False
    except (CatslamError, typer.BadParameter):
        return False
    return True


def launch_arguments():
    for name, robot in ROBOTS.items():
        for word, argument in robot.arguments.items():
            yield f"launch {name} {word}"
            yield default(f"launch {name} {word}", argument.default)


def messages():
    """Each is one line, since a subscriber breaks on a field that is added, too."""
    for path in [*ROOT.glob("msg/*.msg"), *ROOT.glob("srv/*.srv")]:
        if path.stem not in ("Packet", "Ask"):
            lines = (line.partition("#")[0].split() for line in path.read_text().splitlines())
            yield f"{path.name} {', '.join(' '.join(words) for words in lines if words)}"


def topics_and_services():
    """test_interface holds the page to the real nodes."""
    page = (ROOT / "docs" / "interface.md").read_text()
    for name, kind in re.findall(r"^\| `(\S+)` \| (\w+/\w+) \|", page, re.MULTILINE):
        yield f"ros {name} {kind}"


def python():
    methods = {f"LoopCloser.{n}": f for n, f in vars(api.LoopCloser).items() if n[0] != "_"}
    classes = {name: getattr(api, name) for name in api.__all__ if name != "CatslamError"}
    for name, function in (classes | methods).items():
        yield f"python {name}"
        for place, argument in enumerate(inspect.signature(function).parameters.values()):
            by_name = argument.kind == argument.KEYWORD_ONLY
            line = f"python {name} {'*' if by_name else place} {argument.name}"
            yield line
            if argument.default is not argument.empty:
                yield default(line, argument.default)
            if get_origin(argument.annotation) is Literal:
                yield from (line + TAKES + json.dumps(v) for v in get_args(argument.annotation))


def offered():
    return {
        *command_line(),
        *settings(Config()),
        *launch_arguments(),
        *messages(),
        *topics_and_services(),
        *python(),
    }


RELEASED = set((ROOT / "test" / "released.txt").read_text().splitlines())


def test_all_that_was_released_is_offered():
    gone = {line for line in RELEASED - offered() if not (TAKES in line and is_taken(line))}
    assert not gone, "these were released, and must keep working:\n" + "\n".join(sorted(gone))


def test_all_that_is_offered_is_listed():
    new = "\n".join(sorted(offered() - RELEASED))
    assert not new, f"add these to released.txt, if they are worth keeping for good:\n{new}"
