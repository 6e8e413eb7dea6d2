"""The `catslam` command. Commands import what they need late, so that errors come at once."""

import logging
import sys
from io import TextIOWrapper

import typer

from catslam_ros.cli import check, evaluate, info, label, maps, ros, run, setup, train
from catslam_ros.errors import CatslamError

app = typer.Typer(
    help="Loop closure and mapping from a camera or a laser, and any odometry.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run.run, ros.replay, run.simulate, run.demo, train.train, maps.relax, setup.setup,
    info.info, check.check, maps.merge, maps.export, maps.salvage, ros.launch,
):  # fmt: skip
    app.command()(command)
app.add_typer(label.app, name="label")
app.command("eval")(evaluate.evaluate)


class _Stderr(logging.Handler):
    """A log handler that looks stderr up each time, since the progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        typer.echo(f"catslam: {logging.Formatter().format(record)}", file=sys.stderr)


def main() -> int:
    logging.basicConfig(handlers=[_Stderr()], level=logging.WARNING)
    if isinstance(sys.stdout, TextIOWrapper):  # A path may have accents that are not UTF-8.
        sys.stdout.reconfigure(errors="surrogateescape")
    try:
        app(prog_name="catslam")
    except CatslamError as error:
        fault = str(error)
    except OSError as error:
        fault = f"cannot use {error.filename}: {error.strerror}" if error.filename else str(error)
    else:
        return 0
    typer.echo(f"catslam: error: {' '.join(fault.splitlines())}", err=True)
    return 2
