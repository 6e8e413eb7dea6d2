import subprocess
import sys

import pytest

from catslam_ros.cli.options import load_config
from catslam_ros.errors import CatslamError


@pytest.mark.parametrize("form", ["{}", "/**: {{ros__parameters: {}}}"])
def test_seed_overrides_set_which_overrides_the_file(tmp_path, form):
    file = tmp_path / "robot.yaml"
    file.write_text(form.format("{seed: 1, words: {features: 99}, detector: {particles: 20}}"))
    config = load_config(file, ["seed=2", "detector.particles = 30"], 0)
    assert (config.seed, config.words.features, config.detector.particles) == (0, 99, 30)


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("ros.scans=[a, b]", ["a", "b"]),
        ("ros.scans=a,b", ["a", "b"]),
        ("ros.cameras=[]", []),
        ("ros.autostart=false", False),
        ("words.vocabulary=a=b", "a=b"),
        ("words.vocabulary=007", "007"),
    ],
)
def test_a_value_takes_its_setting_s_type(setting, value):
    assert load_config(None, [setting], None).flat()[setting.partition("=")[0]] == value


def test_errors_name_their_origin(tmp_path):
    file = tmp_path / "robot.yaml"
    with pytest.raises(CatslamError, match="KEY=VALUE"):
        load_config(None, ["seed"], None)
    with pytest.raises(CatslamError, match=r"robot\.yaml"):
        load_config(file, None, None)
    file.write_text("sead: 1")
    with pytest.raises(CatslamError, match=r"robot\.yaml.*did you mean 'seed'"):
        load_config(file, None, None)


def test_a_list_may_be_quoted_as_our_warnings_spell_it():
    config = load_config(None, ["ros.mounts=['a 0 0 1 0 0 0']", 'ros.cameras=["a", "b"]'], None)
    assert (config.ros.mounts, config.ros.cameras) == (["a 0 0 1 0 0 0"], ["a", "b"])


def test_parts_of_a_ros_parameter_file_that_are_not_read_are_named(tmp_path, caplog):
    file = tmp_path / "robot.yaml"
    file.write_text("/**: {ros__parameters: , seed: 1}\npose_graph: {ros__parameters: {seed: 2}}")
    assert load_config(file, None, None).seed == 0
    assert "ignored pose_graph, seed;" in caplog.text
    file.write_text("/**: {ros__parameters: 3}")
    with pytest.raises(CatslamError, match="not a mapping"):
        load_config(file, None, None)


@pytest.mark.parametrize(
    "text",
    [
        "ros:\n  # scans: [scan]\nseed: 3",
        "/**:\n  ros__parameters:\n    seed: 3\n    ros:\n",
        "seed: 3\nros:\n  scans:\n  # - scan\n  map_file:\n",
    ],
)
def test_a_section_a_list_or_a_name_may_be_left_empty(tmp_path, text):
    (tmp_path / "robot.yaml").write_text(text)
    assert load_config(tmp_path / "robot.yaml", None, None) == load_config(None, None, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [("seed:", "seed has no value"), ("ros: 3", "set its keys, such as ros.autostart")],
)
def test_a_number_needs_a_value_and_a_section_needs_keys(tmp_path, text, message):
    (tmp_path / "robot.yaml").write_text(text)
    with pytest.raises(CatslamError, match=message):
        load_config(tmp_path / "robot.yaml", None, None)


def test_help_and_bad_arguments_do_not_wait_for_the_numerical_libraries():
    program = "import sys, catslam_ros.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numba", "scipy", "cv2", "gtsam"} & set(loaded)
