"""A missing model or data set may not pass for success in CI."""

import os
import shutil
import subprocess
import sys

import pytest
from support.paths import ROOT


@pytest.mark.parametrize(("ci", "status", "outcome"), [("", 0, "2 skipped"), ("1", 1, "2 errors")])
def test_what_is_missing_is_named_and_fails_only_in_ci(tmp_path, ci, status, outcome):
    shutil.copy(ROOT / "test" / "conftest.py", tmp_path)
    (tmp_path / "test_needs.py").write_text("def test_a(data): pass\ndef test_b(model): pass\n")
    environment = os.environ | {"CI": ci, "CATSLAM_DATA": "", "CATSLAM_MODEL": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-ra", tmp_path]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == status
    assert outcome in done.stdout
    assert "set CATSLAM_DATA" in done.stdout
    assert f"there is no model in {tmp_path}" in done.stdout
