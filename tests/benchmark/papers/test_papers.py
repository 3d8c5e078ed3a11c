import pytest
from support.benchmark import read_rows, write_rows

from skde.benchmark import Results, reproduce

FUNCTIONS = {"nmside": 11, "mde": 18, "dn_dade": 14, "mpdlsde": 5, "ede": 13}
RIVALS_WE_LACK = {"jdDE", "RMDE", "HSDE", "DEahcSPX", "ADE", "ACDE"}
ONE_CELL = {"functions": ["f3"], "algorithms": ["NMSIDE"], "shifted": "none", "pictures": False}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """One real run provides the settings under which chosen errors are stored."""
    folder = tmp_path_factory.mktemp("nmside")
    reproduce("nmside", folder, runs=1, **ONE_CELL)
    return read_rows(folder / "runs.csv")[0]


def glance(paper, **options):
    return reproduce(paper, **{"runs": 1, "budget_share": 0.001} | options)


def row_of(table, function, algorithm):
    (row,) = (r for r in table if (r["function"], r["algorithm"]) == (function, algorithm))
    return row


@pytest.mark.parametrize("paper", FUNCTIONS)
def test_every_published_row_has_ours_beside_it(paper):
    tables = glance(paper)
    del tables["impossible"]
    for table in tables.values():
        assert len({row["function"] for row in table}) == FUNCTIONS[paper]
        assert {row["algorithm"] for row in table if not row["runs"]} <= RIVALS_WE_LACK
        own = [row for row in table if row["algorithm"] == table[0]["algorithm"]]
        assert all(row["shifted_mean"] > 0 for row in own)
        assert paper == "ede" or all(row["published_mean"] >= 0 for row in own)
        assert "verdict" not in table[0]


def test_nmside_on_the_sphere_and_the_step(tmp_path):
    tables = reproduce(
        "NMSIDE", tmp_path, runs=2, functions=["f1", "F5"], algorithms=["nmside", "DE"]
    )
    ours, rival = (row_of(tables["comparison"], "f1", name) for name in ("NMSIDE", "DE"))
    assert (ours["name"], ours["published_mean"]) == ("sphere", 4.0688e-77)
    assert ours["success_rate"] == ours["published_success_rate"] == 1
    assert ours["mean_generations"] == pytest.approx(ours["published_mean_generations"], rel=0.1)
    assert ours["shifted_mean"] < 1e-8
    assert 0.1 < rival["mean"] / rival["published_mean"] < 10
    assert rival["mean_generations"] == 1500
    assert {run.evaluations for run in Results.load(tmp_path).select("f5", "DE")} == {10_100}
    assert (
        float(row_of(read_rows(tmp_path / "comparison.csv"), "f1", "NMSIDE")["mean"])
        == ours["mean"]
    )
    for name in "comparison", "ablation", "convergence", "shifted/convergence":
        assert (tmp_path / f"{name}.png").stat().st_size > 5000


def test_mde_as_printed_needs_the_optimum_at_the_origin():
    options = {"functions": ["f1", "f17"], "algorithms": ["MDE", "MDE[transient]"]}
    table = reproduce("mde", runs=1, **options)["comparison"]
    literal, transient = (row_of(table, "f1", name) for name in options["algorithms"])
    assert literal["mean"] < 1e-77 < 1 < literal["shifted_mean"]
    assert transient["shifted_mean"] < 1e-8
    assert literal["verdict"] == "ours better"
    assert row_of(table, "f17", "MDE")["verdict"] == "ours worse"
    assert transient["shifted_rank_sum"] == "tie"
    assert row_of(table, "f17", "MDE[transient]")["shifted_rank_sum"] is None


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        ([1e-13, 1e-11, 1e-10], "matches"),
        ([1.97e-11] * 3, "matches"),
        ([0, 1e-15, 1e-12], "ours better"),
        ([1e-10, 1e-9, 2e-9], "both solved"),
        ([1e-10, 1e-9, 1], "ours worse"),
        ([0] + [1] * 9, "ours worse"),
        ([0] * 9 + [1], "unclear"),
    ],
)
def test_verdicts_against_a_published_mean_of_2e_11(tmp_path, stored, errors, verdict):
    rows = [stored | {"run": run, "value": error} for run, error in enumerate(errors)]
    write_rows(tmp_path / "runs.csv", rows)
    table = reproduce("nmside", tmp_path, runs=len(errors), **ONE_CELL)["comparison"]
    assert row_of(table, "f3", "NMSIDE")["verdict"] == verdict


def test_ede_is_judged_by_the_published_signs():
    table = glance("ede", functions=["f1", "f11"], algorithms=["EDE", "DE"])["comparison"]
    assert [row_of(table, f, "DE")["published_rank_sum"] for f in ("f1", "f11")] == ["win", "tie"]


def test_f7_starts_away_from_its_optimum(tmp_path):
    glance("dn_dade", out=tmp_path, functions=["F7"], budget_share=1e-4, pictures=False)
    assert all(run.x.min() >= 0 for run in Results.load(tmp_path).runs)


def test_a_hundred_variables_leave_out_the_rotated_functions():
    table = glance("dn-DADE", dimension=100, algorithms=["dn-DADE"])["comparison"]
    assert len({row["function"] for row in table}) == 8
    assert row_of(table, "F9", "dn-DADE")["published_mean"] == 568


def test_runs_default_to_the_papers_number():
    table = glance("mpdlsde", runs=None, functions=["f1"], algorithms=["DE"])["comparison"]
    assert row_of(table, "f1", "DE")["runs"] == 20


@pytest.mark.parametrize(
    ("paper", "listed", "sound"),
    [
        ("dn_dade", ("F1", "dn-DADE", "mean"), ("F2", "dn-DADE", "mean")),
        ("dn_dade", ("F14", "jDE", "mean"), ("F14", "dn-DADE", "mean")),
        ("mpdlsde", ("f1", "DE", "mean"), ("f1", "MPDLSDE", "mean")),
        ("mpdlsde", ("f4", "ADE", "best"), ("f4", "ACDE", "best")),
        ("mpdlsde", ("f3", "DE", "mean"), ("f3", "MPDLSDE", "mean")),
        ("nmside", ("f5", "NMSIDE", "success_rate_pct"), ("f1", "NMSIDE", "success_rate_pct")),
        ("mde", ("f12", "SaDE", "mean_evals_to_success"), ("f3", "jDE", "mean_evals_to_success")),
    ],
)
def test_impossible_figures_are_listed(paper, listed, sound):
    table = glance(paper, functions=["f1"], shifted="none")["impossible"]
    found = {(row["function"], row["algorithm"], row["statistic"]) for row in table}
    assert listed in found
    assert sound not in found


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"paper": "jade"}, "paper must be one of"),
        ({"functions": ["f12"]}, "no function 'f12'"),
        ({"algorithms": ["HSDE"]}, "choose from NMSIDE"),
        ({"dimension": 100}, "dimension 30"),
        ({"budget_share": 0}, "budget_share"),
        ({"shifted": True}, "shifted"),
        ({"runs": 0}, "runs"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        reproduce(**{"paper": "nmside"} | changes)
