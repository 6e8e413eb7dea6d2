"""Nothing leaves the machine. No test here lets a library start with its telemetry on."""

import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from support.runs import link_images

GUARD = """
import os, sys

class Guard:
    def find_spec(self, name, *_):
        if name == "onnxruntime" and os.environ.get("ORT_DISABLE_TELEMETRY") != "1":
            sys.exit("ONNX Runtime was about to start with its telemetry on")

sys.meta_path.insert(0, Guard())
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and os._exit(9))
"""
COMMAND = "from catslam_ros.cli.main import app; app(sys.argv[1:], standalone_mode=False)"
API = """
import numpy as np
from catslam_ros.api import Camera, LoopCloser

image = np.random.default_rng(0).integers(0, 255, (240, 320), np.uint8)
closer = LoopCloser(Camera(320, 240))
closer.add(1_700_000_000 * 10**9, image, np.eye(4))
closer.close()
"""
IMPORTED_FIRST = """
import sys, types
sys.modules["onnxruntime"] = types.SimpleNamespace(disable_telemetry_events=lambda: print("off"))
import catslam_ros
"""


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


def python(home, program, *arguments, before=(), **variables):
    """As a new user. The libraries also keep quiet if they see a variable such as CI."""
    kept = {name: value for name, value in os.environ.items() if name.endswith("PATH")}
    return subprocess.run(
        [*before, sys.executable, "-c", program, *arguments],
        env=kept | {"HOME": str(home), **variables},
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("way", ["run", "setup", "python"])
def test_the_model_runs_with_no_connection_and_no_device_id(way, model, data, home, tmp_path):
    no_network = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*no_network, "true"]).returncode:
        pytest.skip("network namespaces cannot be made here")
    images = link_images(tmp_path / "in", sorted((data / "corridor").iterdir())[:3])
    program, *arguments = {
        "run": [COMMAND, "run", images, "--out", tmp_path / "out"],
        "setup": [COMMAND, "setup"],
        "python": [API],
    }[way]
    program = f"{GUARD}\n{program}\nassert 'onnxruntime' in sys.modules"
    done = python(home, program, *arguments, before=no_network, CATSLAM_MODEL=str(model))
    assert done.returncode == 0, done.stderr
    caches = {"numba"}
    assert [path for path in home.rglob("*") if path.is_file() and not caches & {*path.parts}] == []


def test_every_process_that_we_start_inherits_the_switch_even_if_it_was_off(home):
    program = "import os, catslam_ros; os.system('printenv ORT_DISABLE_TELEMETRY')"
    assert python(home, program, ORT_DISABLE_TELEMETRY="0").stdout == "1\n"


def test_a_program_that_imported_the_runtime_first_is_quietened_and_told(home):
    late = python(home, IMPORTED_FIRST)
    assert late.stdout == "off\n"
    assert "import catslam_ros first" in late.stderr
    assert not python(home, IMPORTED_FIRST, ORT_DISABLE_TELEMETRY="1").stderr


def test_the_hub_is_asked_for_the_weights_and_nothing_else(home):
    asked = set()

    class Hub(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.add(self.path.rpartition("/")[2])
            self.send_error(404)

        do_HEAD = do_GET  # noqa: N815

    with HTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        program = "from catslam_ros.storage.model_conversion import fetch_weights; fetch_weights()"
        done = python(home, program, HF_ENDPOINT=f"http://127.0.0.1:{hub.server_port}")
        hub.shutdown()
    assert "cannot download" in done.stderr
    assert asked == {"model.safetensors"}
