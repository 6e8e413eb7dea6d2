import os
import shutil

import pytest
from support.runs import catslam, refusal

from catslam_ros.cli.options import load_config
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.storage.model_file import GRAPH, MANIFEST, VARIABLE, load_model


def named(folder):
    return Config().updated({"detector.model": str(folder)})


def test_with_no_model_one_line_says_how_to_get_it(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv(VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert load_model(named("off")) is None
    assert load_model(Config().updated({"detector.method": "fabmap"})) is None
    assert not caplog.messages
    assert load_model(Config()) is None
    (line,) = caplog.messages
    assert f"no model in {tmp_path}/catslam/dinov2-small" in line
    assert "`catslam setup`" in line
    assert not list(tmp_path.iterdir())


def test_a_named_folder_must_hold_the_model(tmp_path):
    with pytest.raises(CatslamError, match=f"no model in {tmp_path}.*setup --model {tmp_path}"):
        load_model(named(tmp_path))


def test_off_needs_no_quotes(tmp_path):
    (tmp_path / "c.yaml").write_text("detector:\n  model: off\n")
    assert load_config(tmp_path / "c.yaml", None, None).detector.model == "off"
    assert load_config(None, ["detector.model=off"], None).detector.model == "off"


@pytest.mark.parametrize(
    ("name", "damage", "said"),
    [
        (GRAPH, lambda whole: whole[:-1000], "patches.onnx is damaged"),
        (GRAPH, lambda whole: whole[:9_000_000] + b"1234" + whole[9_000_004:], "is damaged"),
        (MANIFEST, lambda whole: whole[:20], "patches.json is damaged"),
        (MANIFEST, lambda whole: b"[]", "patches.json is damaged"),
        (MANIFEST, lambda whole: whole.replace(b"small", b"giant"), "holds facebook/dinov2-giant"),
    ],
)
def test_a_damaged_model_is_refused(model, tmp_path, name, damage, said):
    folder = shutil.copytree(model, tmp_path / "model")
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(CatslamError, match=f"{said}.*run `catslam setup --model"):
        load_model(named(folder))


def test_setup_mends_a_damaged_model(model, tmp_path):
    folder = shutil.copytree(model, tmp_path / "model")
    (folder / GRAPH).write_bytes(b"")
    assert f"ready in {folder}" in catslam("setup", "--model", folder).stdout
    assert load_model(named(folder))
    assert not catslam("setup", "--model", folder).stderr, "there is nothing more to fetch"


def test_setup_with_no_network_says_what_is_missing(tmp_path):
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path / "hub")}
    line = refusal("setup", "--model", tmp_path / "model", env=offline)
    assert "cannot download facebook/dinov2-small" in line
    assert "words alone" in line
