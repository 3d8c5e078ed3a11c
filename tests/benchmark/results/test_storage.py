import csv
import io
import json
import re

import pytest
from support.benchmark import SAMPLE, outcomes, read_rows, write_rows

import skde
from skde.benchmark import Problem, Results, Solver, compare, report

SAMPLED = 2  # calls that tell whether the function has changed


class Fragile:
    def __init__(self, lasts=float("inf")):
        self.calls, self.lasts = 0, lasts

    def __call__(self, x):
        self.calls += 1
        if self.calls > self.lasts:
            raise OSError("the simulator is down")
        return x @ x


def run(function, out, **changes):
    problem = Problem("bowl", function, changes.pop("bounds", [(-1, 2)] * 2), optimum=0)
    options = {"solvers": ["random"], "budget": 20, "runs": 4, "out": out} | changes
    return compare(problem, **options)


def test_the_stored_sample_opens():
    results = Results.load(SAMPLE)
    assert (results.problems, results.solvers) == (["shifted_sphere"], ["jade", "scipy"])
    assert [row["solved"] for row in results.summary()] == [1, 0]
    assert results.runs[0].evaluations_to_threshold == 186


def test_the_file_holds_the_runs_with_versions_and_settings(tmp_path):
    results = run(Fragile(), tmp_path / "new" / "folder", solvers=Solver("jade", population_size=7))
    assert outcomes(Results.load(tmp_path / "new" / "folder")) == outcomes(results)
    row = read_rows(tmp_path / "new" / "folder" / "runs.csv")[0]
    assert f"skde={skde.__version__}" in row["versions"]
    assert "population_size=7" in json.loads(row["settings"])["solver"]


def test_after_a_failure_only_the_missing_runs_are_made(tmp_path):
    with pytest.raises(OSError, match="simulator") as caught:
        run(Fragile(lasts=50), tmp_path)
    assert "run 2 of random on bowl" in caught.value.__notes__[-1]
    function = Fragile()
    assert outcomes(run(function, tmp_path)) == outcomes(run(Fragile(), None))
    assert function.calls == SAMPLED + 40


@pytest.mark.parametrize(("lost_bytes", "calls"), [(1, 0), (2, 20), (3, 20), (30, 20), (700, 20)])
def test_a_line_cut_short_is_run_again(tmp_path, lost_bytes, calls):
    whole, file = outcomes(run(Fragile(), tmp_path)), tmp_path / "runs.csv"
    *earlier, last = file.read_bytes().splitlines(keepends=True)
    file.write_bytes(b"".join(earlier) + (last[:-lost_bytes] or last[:1]))
    function = Fragile()
    run(function, tmp_path)
    assert function.calls == SAMPLED + calls
    assert outcomes(Results.load(tmp_path)) == whole


def saved_again(file, encoding="utf-8", change=lambda rows: rows, **dialect):
    with open(file, newline="", encoding="utf-8") as source:
        rows, text = list(csv.reader(source)), io.StringIO()
    csv.writer(text, **dialect).writerows(change(rows))
    return text.getvalue().encode(encoding)


def with_decimal_commas(rows):
    return [[re.sub(r"^(-?\d+)\.", r"\1,", cell) for cell in row] for row in rows]


@pytest.mark.parametrize(
    "form",
    [
        {"encoding": "utf-8-sig"},
        {"lineterminator": "\r"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"delimiter": ";", "change": with_decimal_commas},
        {"change": lambda rows: [["My runs"], [], *rows, [""] * 25]},
        {"change": lambda rows: [["note", *row[::-1]] for row in rows]},
        {"change": lambda rows: [[f"{name.upper()} " for name in rows[0]], *rows[1:]]},
        {"change": lambda rows: [rows[0], *([f"{row[0]}.0", *row[1:]] for row in rows[1:])]},
    ],
)
def test_a_file_saved_by_a_spreadsheet_is_carried_on_and_kept(tmp_path, form):
    file, function = tmp_path / "runs.csv", Fragile()
    run(Fragile(), tmp_path, runs=3)
    file.write_bytes(content := saved_again(file, **form))
    run(function, tmp_path)
    assert function.calls == SAMPLED + 20
    assert outcomes(Results.load(tmp_path)) == outcomes(run(Fragile(), None))
    assert (tmp_path / "runs-original-1.csv").read_bytes() == content


def test_joined_files_are_read_unless_they_disagree(tmp_path):
    changes = {"a": {}, "b": {"solvers": "jade"}, "c": {"budget": 30}}
    for name, change in changes.items():
        run(Fragile(), tmp_path / name, **change)
    a, b, c = ((tmp_path / name / "runs.csv").read_bytes() for name in changes)
    (tmp_path / "runs.csv").write_bytes(a + b + a)
    assert [row["runs"] for row in Results.load(tmp_path).summary()] == [4, 4]
    (tmp_path / "runs.csv").write_bytes(a + c)
    with pytest.raises(ValueError, match="line 7, repeats an earlier run with other settings"):
        Results.load(tmp_path)


def test_a_file_in_a_legacy_encoding_is_refused(tmp_path):
    run(Fragile(), tmp_path, solvers={"aléatoire": "random"})
    (tmp_path / "runs.csv").write_bytes(saved_again(tmp_path / "runs.csv", "cp1252"))
    with pytest.raises(ValueError, match="save it as CSV UTF-8"):
        Results.load(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 30}, "budget was 20 and is now 30"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"bounds": [(-1, 3)] * 2}, "bounds"),
        ({"solvers": {"random": "jade"}}, "random.* and is now 'jade'"),
    ],
)
def test_other_settings_are_not_mixed_in(tmp_path, changes, message):
    run(Fragile(), tmp_path)
    before = (tmp_path / "runs.csv").read_bytes()
    with pytest.raises(ValueError, match=message):
        run(Fragile(), tmp_path, **changes)
    assert (tmp_path / "runs.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 99}, "version 99.*upgrade"),
        ({"value": "abc"}, "line 2, is damaged: value cannot be 'abc'"),
        ({"value": ""}, "value cannot be ''"),
        ({"seed": "1,234"}, "seed cannot be"),
        ({"ends_at": "end"}, "ends_at cannot be"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_and_kept(tmp_path, changes, message):
    file = tmp_path / "runs.csv"
    write_rows(file, [row | changes for row in read_rows(SAMPLE)])
    before = file.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(Fragile(), tmp_path)
    assert file.read_bytes() == before


def test_of_a_solvers_arguments_only_the_changed_one_is_named(tmp_path):
    run(Fragile(), tmp_path, solvers=Solver("jade", maxiter=2, polish=False))
    with pytest.raises(ValueError, match=r"was 'maxiter=2' and is now 'maxiter=3'\. Choose"):
        run(Fragile(), tmp_path, solvers=Solver("jade", maxiter=3, polish=False))


@pytest.mark.parametrize("content", ["my,own,table", "format,size"])
def test_someone_elses_file_is_kept(tmp_path, content):
    (tmp_path / "runs.csv").write_text(content)
    with pytest.raises(ValueError, match="not a results file"):
        run(Fragile(), tmp_path)
    assert (tmp_path / "runs.csv").read_text() == content


def test_a_folder_that_cannot_be_made_fails_before_any_run(tmp_path):
    (tmp_path / "file").touch()
    function = Fragile()
    with pytest.raises(OSError, match="file"):
        run(function, tmp_path / "file" / "out")
    assert function.calls == SAMPLED


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "'quoted", 'a, "b"', r"$\bad{$", "_é"]
    results = run(Fragile(), tmp_path, solvers=dict.fromkeys(labels, "random"), runs=1)
    report(results, tmp_path)
    assert Results.load(tmp_path).solvers == labels
    for name in "runs.csv", "summary.csv":
        assert "'=1+1" in [row["solver"] for row in read_rows(tmp_path / name)]
