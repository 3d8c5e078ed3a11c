import subprocess
import sys

import pytest
from matplotlib.figure import Figure

from skde.benchmark import Problem, measure_workers, plot_workers

QUICK = {"dimension": 2, "seconds": 0.002, "runs": 1}


def test_each_mode_is_timed_to_the_target():
    table = measure_workers(4, "shifted_sphere", error=100, limit=1e4, **QUICK)
    assert [row["mode"] for row in table] == ["async", "lock-step", "scipy"]
    for row in table:
        assert row["solved"] == 1
        assert 0 < row["busy"] <= 1
    lines = plot_workers(table, Figure().subplots()).lines
    assert [line.get_xydata().tolist() for line in lines] == [
        [[4, row["time_to_target"]]] for row in table
    ]


def test_a_run_that_misses_the_target_counts_as_taking_the_limit():
    never = Problem("never", lambda x: 1 + x @ x, [(-1, 1)] * 2, optimum=0)
    for row in measure_workers(2, never, limit=20, **QUICK):
        assert (row["solved"], row["time_to_target"]) == (0, pytest.approx(20))


@pytest.mark.parametrize(
    "changes",
    [{"workers": 0}, {"workers": 1001}, {"pool": "mpi"}, {"modes": "sync"}, {"seconds": 0}],
)
def test_bad_arguments_are_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        measure_workers(**changes)


@pytest.mark.parametrize("name", ["g06", "zdt1", "noisy_quartic"])
def test_a_problem_without_a_plain_target_is_refused(name):
    with pytest.raises(ValueError, match="cannot be used"):
        measure_workers(2, name)


def test_a_dask_cluster_starts_in_a_fresh_process():
    options = "2 --pool dask --modes async --problems sphere --seconds 0.01 --limit 10 --runs 1"
    command = [sys.executable, "-m", "skde.benchmark", "workers", *options.split(), "--quiet"]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "async" in finished.stdout, finished.stderr
