"""The installed SciPy's tests of `differential_evolution` pass on skde."""

import os
import re
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1]


def test_scipys_own_tests_pass(tmp_path):
    suite = "scipy.optimize.tests.test__differential_evolution"
    options = f"--pyargs {suite} -p support.scipy_tests --noconftest -q -W ignore --tb=short"
    paths = os.pathsep.join([str(TESTS), os.environ.get("PYTHONPATH", "")])
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *options.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths, "PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout
    assert int(re.search(r"(\d+) passed", finished.stdout)[1]) >= 30
