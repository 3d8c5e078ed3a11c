"""Which stored runs stand in for a job."""

import dataclasses
import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support.benchmark import SAMPLE, outcomes, read_rows

from skde.benchmark import Problem, Results, Solver, compare
from skde.strategies import JADE

SAMPLE_2 = SAMPLE.with_name("results-2.csv")
SAMPLE_2_CALL = {
    "problems": ["misra1b", "tnk", "g06"],
    "solvers": {"random": "random", "jade": Solver(JADE(elite=0.2), population_size=8)},
    "spoil": "additive",
    "budget": 40,
    "runs": 1,
}


def run(out, solver="random", function=lambda x: x @ x, **changes):
    problem = Problem("bowl", function, [(-1, 2)] * 2, **changes)
    return compare(problem, {"solver": solver}, budget=20, runs=1, out=out)


def at_least(limit, function=lambda x: x[0]):
    return {"constraints": NonlinearConstraint(function, limit, np.inf)}


def returning(limit):
    return {"function": lambda x: (x @ x, [x[0] - limit]), "constraints": "returned"}


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        ({}, {"integrality": [True, False]}, "integrality had 0 entries and now has 1"),
        ({}, {"function": lambda x: x @ x + 1}, "objective has changed"),
        (*(returning(limit) for limit in (1, 2)), "objective has changed"),
        ({}, at_least(1), "constraints"),
        (at_least(1), {}, "constraints"),
        (at_least(1), at_least(0.5), "holds other data"),
        (at_least(1), at_least(1, lambda x: x[1]), "constraint functions has changed"),
        (*({"constraints": LinearConstraint([[1, k]], 1)} for k in (1, 2)), "holds other data"),
        (*({"constraints": LinearConstraint([[1, 1]], 1, 1), "eq_tol": t} for t in (1, 2)), "eq_"),
        ({}, {"spoil": "digits"}, "spoil"),
        (*({"noise": lambda values, rng, k=k: values * k} for k in (1, 2)), "noise has changed"),
    ],
)
def test_a_changed_problem_is_refused(tmp_path, first, then, message):
    stored = outcomes(run(tmp_path, **first))
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **then)
    assert outcomes(run(tmp_path, **first)) == stored


def test_a_random_function_is_not_taken_for_a_changed_one(tmp_path):
    rng = np.random.default_rng(0)
    game = {"function": lambda x: float(rng.random() < 0.3)} | at_least(-9, lambda x: rng.random())
    stored = outcomes(run(tmp_path, **game))
    assert all(outcomes(run(tmp_path, **game)) == stored for _ in range(30))


def test_a_changed_problem_is_refused_for_a_new_solver_too(tmp_path):
    run(tmp_path)
    with pytest.raises(ValueError, match="bounds"):
        compare(Problem("bowl", sum, [(0, 1)] * 2), "jade", out=tmp_path)


def test_a_new_setting_with_a_default_changes_nothing(tmp_path):
    later = dataclasses.make_dataclass("JADE", [("new", int, 1)], bases=(JADE,), frozen=True)
    (first,) = run(tmp_path, JADE(elite=0.2)).runs
    (again,) = run(tmp_path, later(elite=0.2)).runs
    assert (again.cpu_seconds, len(read_rows(tmp_path / "runs.csv"))) == (first.cpu_seconds, 1)
    with pytest.raises(ValueError, match="new"):
        run(tmp_path, later(elite=0.2, new=2))


def test_an_array_option_counts_in_full(tmp_path):
    members = np.zeros((600, 2))
    run(tmp_path, Solver("jade", init=members.copy()))
    members[300] = 1
    with pytest.raises(ValueError, match="init"):
        run(tmp_path, Solver("jade", init=members))


def test_runs_of_format_1_are_kept_when_more_are_added(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "runs.csv")
    run(tmp_path)
    assert outcomes(Results.load(tmp_path))[:-1] == outcomes(Results.load(SAMPLE))
    assert (tmp_path / "runs-original-1.csv").read_bytes() == SAMPLE.read_bytes()


def test_the_sample_of_format_2_stands_in_for_its_runs(tmp_path):
    shutil.copy(SAMPLE_2, tmp_path / "runs.csv")
    results = compare(**SAMPLE_2_CALL, out=tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == SAMPLE_2.read_bytes()
    assert [run.kind for run in results.runs[::2]] == ["fit", "front", "value"]


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b""])
@pytest.mark.parametrize("mark", [b"\xef\xbb\xbf", b""])
def test_files_of_both_formats_are_joined_with_their_byte_order_marks(tmp_path, mark, end):
    parts = [mark + path.read_bytes().rstrip() + end for path in (SAMPLE, SAMPLE_2)]
    (tmp_path / "runs.csv").write_bytes(b"".join(parts))
    apart = outcomes(Results.load(SAMPLE)) + outcomes(Results.load(SAMPLE_2))
    assert outcomes(Results.load(tmp_path)) == apart
