import runpy
import shlex
import subprocess
import sys

import pytest
from support.benchmark import SAMPLE, read_rows

from skde.benchmark import Results

MODEL = """
from skde.benchmark import Problem

def misfit(x):
    return ((x - 1) ** 2).sum(axis=0) - 0.002

def simulate(x):
    return x - 1, [2 - x[0]]

def interrupted(x):
    raise KeyboardInterrupt

def broken(x):
    raise ValueError("inside the model")

ready = Problem("ready", misfit, [(0, 2)] * 3)
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder with model.py, and return its status and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["skde.benchmark", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("skde.benchmark", run_name="__main__")
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_a_function_in_a_module_of_the_working_folder(command, tmp_path):
    line = (
        "compare model:misfit --bounds -5:5 0:3 --optimum -2e-3 --runs 2 --budget 300 --out found"
    )
    done = subprocess.run(
        [sys.executable, "-m", "skde.benchmark", *line.split()], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "14/14" in done.stderr
    assert "mean_rank" in done.stdout
    assert read_rows(tmp_path / "found" / "summary.csv")[0]["solved"] == "1.0"
    assert (tmp_path / "found" / "convergence.png").exists()


@pytest.mark.parametrize(
    "problem",
    [
        "model.py:misfit --bounds -1,2 --dimension 3 --vectorized",
        "model.py:misfit --bounds (-1,2), [0,2] \N{MINUS SIGN}1:2",
        "model.py:ready",
    ],
)
def test_a_function_or_a_problem_in_a_file(command, problem):
    status, _ = command(
        f"compare {problem} --solvers jade --budget 50D --runs 1 --out o --no-pictures"
    )
    (run,) = Results.load("o").runs
    assert (status, run.dimension, run.evaluations) == (0, 3, 150)


@pytest.mark.parametrize(
    ("form", "kind"), [("--residuals --spoil digits:4", "fit"), ("--reference 5 5", "front")]
)
def test_a_simulation_and_a_solver_with_options(command, form, kind):
    line = f"compare model.py:simulate --bounds 0:3 0:3 --returned {form} --budget 30 --runs 1"
    status, text = command(
        f"{line} --solvers JADE:init=random,population_size=6 --out o --no-pictures"
    )
    (run,) = Results.load("o").runs
    assert (status, run.kind, run.solver) == (0, kind, "jade:init=random,population_size=6"), text
    assert 'jade, init=\\"random\\", population_size=6' in run.settings


def test_workers(command, tmp_path):
    options = "--problems sphere --error 1e9 --seconds 0.001 --runs 1 --modes scipy"
    status, text = command(f"workers 2 3 {options} --out o --no-pictures")
    assert (status, "time_to_target" in text) == (0, True)
    assert [row["workers"] for row in read_rows(tmp_path / "o" / "workers.csv")] == ["2", "3"]


def test_defaults_with_maxiter(command):
    options = "--budget none --maxiter 1 --runs 1 --solvers scipy --out o --no-pictures"
    _, text = command(f"compare bbob_f1 --dimension 2 {options}")
    assert "false_successes" in text
    assert 60 < Results.load("o").runs[0].evaluations < 100


def test_list_names_everything(command):
    status, text = command("list")
    assert status == 0
    for name in "shifted_ackley", "cec2005_f14", "g13", "svm-digits", "ede", "tpe", "dnc-DADE":
        assert name in text


def test_report_from_a_stored_file(command, tmp_path):
    status, _ = command(
        f"report {shlex.quote(str(SAMPLE))} --out o --reference SciPy --no-pictures"
    )
    assert status == 0
    assert read_rows(tmp_path / "o" / "wins.csv")[0]["solver"] == "scipy"


def test_reproduce_prints_the_published_figure(command):
    status, text = command("reproduce nmside --runs 2 --functions f5 --quiet --no-pictures")
    assert status == 0
    assert "3.367" in text
    assert "Ablation, runs in each cell: 2" in text
    assert "NMSIDE against DE, by rank sum: tie 1" in text
    assert "verdicts are rough" in text
    assert len(Results.load("nmside-results").runs) == 16


def test_overhead(command):
    status, text = command("overhead --repeats 1")
    assert (status, text.count("default call"), text.count("rand1bin")) == (0, 2, 4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare model.py:misfit", "needs --bounds"),
        ("compare model.py:misfit --bounds 5", "LOW:HIGH"),
        ("compare model.py:misfit --bounds 5:1", "min above its max"),
        ("compare model.py:misfit --bounds 0:1 0:1 --dimension 3", "2 pairs"),
        ("compare model.py:missing --bounds 0:1", "no function named 'missing'"),
        ("compare model.py:__doc__ --bounds 0:1", "not callable"),
        ("compare absent:f --bounds 0:1", "absent"),
        ("compare absent.py:f --bounds 0:1", "absent.py"),
        ("compare sphere --bounds 0:1", "module:function only"),
        ("compare sphere --threshold 0.1", "module:function only"),
        ("compare model.py:ready --optimum 0", "has its own"),
        ("compare model.py:misfit --bounds 0:1 --threshold 0.1", "needs --optimum"),
        ("compare model.py:misfit --bounds -inf:1", "finite"),
        ("compare :misfit --bounds 0:1", "expected module:function"),
        ("compare sphere --out model.py", "model.py is a file"),
        ("compare sphere --maxiter -1", "maxiter"),
        ("report .", "no stored runs"),
        ("compare sphere --solvers scipi", "scipy_restarts"),
        ("compare sphere --solvers random --maxiter 3", "no options"),
        ("compare sphere --solvers minion_jso --maxiter 3", "maxiter"),
        ("compare sphere --solvers jade:polish", "expected options such as"),
        ("compare sphere --solvers jade:polsh=False", "Did you mean polish"),
        ("compare sphere --residuals", "module:function only"),
        ("reproduce nmsid", "nmside"),
        ("report nowhere", "nowhere"),
        ("report model.py", "not a results file"),
    ],
)
def test_mistakes_get_one_clear_message(command, line, message):
    status, text = command(line)
    assert status == 2
    assert message in text


def test_ctrl_c_says_how_to_carry_on(command):
    status, text = command("compare model.py:interrupted --bounds 0:1 --out o")
    assert status == 130
    assert "carries on" in text


def test_an_error_in_the_users_function_keeps_its_traceback(command):
    with pytest.raises(ValueError, match="inside the model"):
        command("compare model.py:broken --bounds 0:1")


@pytest.mark.parametrize("reference", ["needy.py:f", "needy:f"])
def test_an_error_in_loading_the_users_file_keeps_its_traceback(command, tmp_path, reference):
    (tmp_path / "needy.py").write_text("import absent_dependency")
    sys.path.append(str(tmp_path))
    with pytest.raises(ImportError, match="absent_dependency"):
        command(f"compare {reference} --bounds 0:1")
