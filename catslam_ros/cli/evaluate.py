"""`catslam eval`: score runs against ground truth."""

import json
import math
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from catslam_ros.cli.options import Settings, apply_settings
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target, drafted_together, write_text

if TYPE_CHECKING:
    from catslam_ros.evaluation.trials import Trial

_FILES = "eval.json", "precision_recall.png", "closures.png", "seeds.png"
_ROWS = {
    "revisits": ("revisits", "g"),
    "recall_at_100_precision": ("recall at 100% precision", ".1%"),
    "recall_at_99_precision": ("recall at 99% precision", ".1%"),
    "false_above_p99": ("false above p = 0.99", "g"),
    "closures": ("closures", "g"),
    "false_closures": ("false closures", "g"),
    "closure_precision": ("precision of closures", ".1%"),
    "closure_recall": ("recall of closures", ".1%"),
    "ate_before_m": ("ATE before (m)", ".3f"),
    "ate_after_m": ("ATE after (m)", ".3f"),
}


def evaluate(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN_DIR...", help="Folders that `catslam run` wrote.")
    ],
    truth: Annotated[
        Path, typer.Option(metavar="FILE", help="TUM or KITTI poses, GPS, or a match matrix.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For JSON and plots. Default: eval in the first RUN_DIR."),
    ] = None,
    near: Annotated[float, typer.Option(help="A return within these metres is a revisit.")] = 5.0,
    far: Annotated[float, typer.Option(help="A match beyond these metres is false.")] = 10.0,
    seeds: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Replay the keyframes with N seeds.")
    ] = None,
    particles: Annotated[
        str, typer.Option(metavar="N,N...", help="Replay them with each of these particle counts.")
    ] = "",
    settings: Settings = None,
) -> None:
    """Score runs against ground truth: precision, recall and trajectory error."""
    from catslam_ros.evaluation.scoring import Scorer
    from catslam_ros.evaluation.trials import as_run, config_of, sweep
    from catslam_ros.evaluation.truth import read_truth
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.storage.drive_log import RunReader
    from catslam_ros.storage.results import MAP_FILE

    if not 0 < near <= far < math.inf:
        raise CatslamError(f"--near is {near:g} and --far {far:g}; give 0 < near <= far, in metres")
    counts = _counts(particles)
    for run in runs:
        if not (run / MAP_FILE).is_file():
            raise CatslamError(f"{run} has no {MAP_FILE}; give the --out folder of `catslam run`")
    known = read_truth(truth)
    out = out or runs[0] / "eval"
    for name in _FILES:  # Fail now, not after a long sweep.
        check_target(out / name, truth)
    use_one_thread()
    trials: list[Trial] = []
    with Console(stderr=True).status("Scoring") as status:

        def announce(doing: str) -> None:
            status.update(Text(f"Replaying {doing}"))

        for name, run in zip(_names(runs), runs, strict=True):
            with closing(RunReader(run / MAP_FILE)) as saved:
                scorer = Scorer(saved, known, near, far)
                if seeds or counts or settings:
                    config = apply_settings(config_of(saved), settings or [])
                    trials += sweep(name, saved, scorer, config, seeds or 1, counts, announce)
                else:
                    trials.append(as_run(name, saved, scorer))
    Console().print(_table(trials))
    _write(out, {"truth": str(truth), "kind": known.kind, "near_m": near, "far_m": far}, trials)
    Console().print(Text(f"Figures and plots are in {out}"), soft_wrap=True)


def _counts(particles: str) -> list[int]:
    try:
        return [int(count) for count in particles.split(",")] if particles else []
    except ValueError:
        raise CatslamError(
            f"--particles cannot be {particles!r}; give whole numbers, such as 100,1000"
        ) from None


def _names(runs: list[Path]) -> list[str]:
    names = [run.resolve().name for run in runs]
    if len(set(names)) < len(names):
        names = [str(run) for run in runs]
    return [name.encode(errors="replace").decode() for name in names]


def _table(trials: "list[Trial]") -> Table:
    swept = len(trials[0].scores) > 1
    caption = f"median (range) of {len(trials[0].scores)} seeds" if swept else None
    table = Table("", box=box.SIMPLE_HEAD, caption=caption)
    for trial in trials:
        table.add_column(Text(trial.name), justify="right", overflow="fold")
    for figure, (label, form) in _ROWS.items():
        table.add_row(label, *(_cell(trial.values(figure), form) for trial in trials))
    return table


def _cell(values: list[float], form: str) -> str:
    if not values:
        return "-"
    middle, least, most = (format(pick(values), form) for pick in (median, min, max))
    return middle if least == most else f"{middle} ({least}-{most})"


def _write(out: Path, terms: dict[str, Any], trials: "list[Trial]") -> None:
    from catslam_ros.evaluation import plots

    content = terms | {"trials": [trial.to_json() for trial in trials]}
    paths = [out / name for name in _FILES]
    with drafted_together(paths, index=paths[0]) as drafts:
        figures, curves, closures, spread = drafts.values()
        write_text(figures, json.dumps(content, indent=1) + "\n")
        plots.curves(trials).save(curves)
        plots.closures(trials).save(closures)
        if len(trials[0].scores) > 1:
            plots.spread(trials).save(spread)
