import json

import numpy as np
import pytest
import typer
from PIL import Image
from support.made_maps import LAP, laps, make_map

from catslam_ros.cli.evaluate import evaluate
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tum import write_tum


@pytest.fixture
def run_eval(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tum(tmp_path / "truth.tum", np.arange(2 * LAP) * 10**9, laps())
    matches = {index: index - LAP for index in range(LAP, 2 * LAP)} | {148: 5}
    for name, found in ("good", matches), ("[red]$_^$", {}):
        (tmp_path / name).mkdir()
        make_map(tmp_path / name / "map.catslam", laps(radius_m=32), laps(), found)
    app = typer.Typer()
    app.command()(evaluate)

    def call(arguments, truth="truth.tum"):
        app([*arguments.split(), "--truth", truth], standalone_mode=False)
        return json.loads((tmp_path / "good/eval/eval.json").read_text())["trials"]

    return call


def test_scores_several_runs(run_eval, tmp_path, capsys):
    good, idle = run_eval("good [red]$_^$")
    assert good["median"] == pytest.approx(
        {
            "revisits": 102,
            "recall_at_100_precision": 51 / 102,
            "recall_at_99_precision": 99 / 102,
            "false_above_p99": 1,
            "closures": 100,
            "false_closures": 1,
            "closure_precision": 0.99,
            "closure_recall": 99 / 102,
            "ate_before_m": 2,
            "ate_after_m": 0,
        },
        abs=1e-6,
    )
    assert idle["median"]["closure_precision"] is None
    assert "[red]$_^$" in capsys.readouterr().out
    assert {png.stem for png in tmp_path.glob("good/eval/*.png")} == {
        "precision_recall",
        "closures",
    }


@pytest.mark.parametrize("truth", ["truth.tum", "matrix.txt"])
def test_a_false_closure_shows_in_the_picture(run_eval, tmp_path, truth):
    np.savetxt("matrix.txt", np.eye(2 * LAP) + np.eye(2 * LAP, k=LAP), "%d")
    run_eval("good [red]$_^$", truth)
    picture = np.asarray(Image.open(tmp_path / "good/eval/closures.png"))
    is_red = (picture[:1000] == (0xD5, 0x5E, 0x00)).all(axis=2)  # The legends are lower down.
    assert [panel.any() for panel in np.hsplit(is_red, 2)] == [True, False]


def test_sweeps_seeds_and_particles(run_eval, tmp_path):
    trials = run_eval("good --seeds 2 --particles 10,20 --set seed=5")
    assert [trial["config"]["detector.particles"] for trial in trials] == [10, 20]
    assert [score["seed"] for score in trials[0]["seeds"]] == [5, 6]
    assert (tmp_path / "good/eval/seeds.png").is_file()


def test_what_a_replay_does_not_use_is_named(run_eval, caplog):
    run_eval("good --particles 10 --set detector.method=fabmap --set mapping.cell_m=1")
    assert [message.split()[0] for message in caplog.messages] == ["mapping.cell_m", "FAB-MAP"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent", "has no map.catslam"),
        ("good --near 20", "near <= far"),
        ("good --particles many", "whole numbers"),
        ("good --particles 1", "detector.particles"),
        ("good --set keyframes.spacing_m=2", "reads no images"),
        ("good --set backend=landmarks", "cannot be replayed"),
        ("good --set localize=true", "no map to localise in"),
        ("good --out truth.tum", "cannot write in"),
    ],
)
def test_bad_arguments(run_eval, arguments, cause):
    with pytest.raises(CatslamError, match=cause):
        run_eval(arguments)
