"""What a release has offered must keep working. Add to released.txt; change or remove no line."""

import inspect
import re

import typer.main
from support.paths import ROOT

from catslam_ros import api
from catslam_ros.cli.main import app
from catslam_ros.config import Config
from catslam_ros.nodes.bringup.robots import ROBOTS


def commands(command, name):
    for word, part in getattr(command, "commands", {}).items():
        yield from commands(part, f"{name} {word}")
    options = [p for p in command.params if p.param_type_name == "option"]
    yield from (f"{name} {flag}" for option in options for flag in option.opts)
    yield name + " ARGUMENT" * (len(command.params) - len(options))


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
            yield f"python {name} {'*' if by_name else place} {argument.name}"


def offered():
    return {
        *commands(typer.main.get_command(app), "catslam"),
        *(f"setting {name}" for name in Config().flat()),
        *(f"launch {name} {word}" for name, robot in ROBOTS.items() for word in robot.arguments),
        *messages(),
        *topics_and_services(),
        *python(),
    }


def test_all_that_was_released_is_offered_and_all_that_is_offered_is_listed():
    released, now = set((ROOT / "test" / "released.txt").read_text().splitlines()), offered()
    assert not released - now, "these were released, and must keep working"
    assert not now - released, "add these to released.txt, if they are worth keeping for good"
