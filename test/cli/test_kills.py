"""A kill leaves every earlier file whole, and no partial one under a final name."""

import os
import subprocess
import sys

import pytest
from support.paths import ROOT


@pytest.mark.parametrize("command", ["merge", "export", "save", "run"])
def test_20_kills(command, tmp_path):
    """In a process of its own, since this one may have threads, and so cannot fork."""
    folders = [str(ROOT), str(ROOT / "test"), os.environ.get("PYTHONPATH", "")]
    done = subprocess.run(
        [sys.executable, "-m", "support.kills", command, "0"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(folders)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "earlier" in done.stdout
