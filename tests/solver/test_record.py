"""``record``, ``patience`` and the forms of ``evaluated``."""

import io
from enum import Enum

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint, rosen

from skde import Choice, Optimizer, Range, differential_evolution, pareto_front

BOX = [(-5, 5)] * 2
SPACE = {"size": Range(0, 4, step=0.1), "kind": Choice(["a", None, "c"]), "shift": (-5, 5)}


def simulate(x):
    if x["size"] > 3.5:
        raise ArithmeticError
    return (x["size"] - 1) ** 2 + (x["kind"] is not None) + x["shift"] ** 2, [0.5 - x["size"]]


CONSTRAINED = {
    "constraints": [NonlinearConstraint(lambda x: x["shift"], -3, np.inf), "returned"],
    "on_error": "worst",
    "rng": 0,
}


@pytest.mark.parametrize("strategy", ["auto", "jade"])
def test_the_record_has_every_point_with_its_results(strategy):
    calls = []
    result = differential_evolution(
        lambda x: calls.append(x) or simulate(x),
        SPACE, strategy=strategy, maxfev=300, record=True, **CONSTRAINED,
    )  # fmt: skip
    table = pd.DataFrame(result.evaluations)
    assert list(table) == [*SPACE, "fun", "constraint[0]", "constraint[1]", "feasible", "failed"]
    called = table["shift"] >= -3
    assert len(table) == result.npoints > called.sum() == result.nfev
    assert table["shift"][called].tolist() == [x["shift"] for x in calls]
    assert table["failed"].tolist() == (called & (table["size"] > 3.5)).tolist()
    assert table["feasible"].tolist() == (called & table["size"].between(0.5, 3.5)).tolist()
    assert table["fun"].dropna().tolist() == [simulate(x)[0] for x in calls if x["size"] <= 3.5]
    assert table["constraint[0]"].tolist() == table["shift"].tolist()


def test_a_record_goes_back_in_also_from_a_csv_file():
    first = differential_evolution(simulate, SPACE, maxfev=200, record=True, **CONSTRAINED)
    text = pd.DataFrame(first.evaluations).to_csv()
    for table in (first.evaluations, pd.read_csv(io.StringIO(text))):
        again = differential_evolution(simulate, SPACE, maxfev=1, evaluated=table, **CONSTRAINED)
        assert again.x == pytest.approx(first.x)
        plain = {name: table[name] for name in [*SPACE, "fun"]}
        assert Optimizer(SPACE, evaluated=plain).result.x == again.x


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(pd.DataFrame(table).to_csv()), **options)


@pytest.mark.parametrize(
    "options",
    [
        [None, 1, "auto"],
        [None, 1, 2],
        [(64,), (64, 32), ()],
        ["1", "2"],
        ["007", "1e3", "0.10"],
        [True, False, "auto"],
        ["true", "false"],
        ["NA", "EU"],
        ["a", "A", " a", "none", None],
        [1 / 3, 0.1 + 0.2, "sqrt", np.float32(0.7)],
        [2**60, 2**60 + 1, "many"],
        [{"depth": 2}, [1, 2], len],
        list(Enum("Wood", "ash oak")),
    ],
    ids=str,
)
def test_options_of_any_kind_come_back_from_a_csv_file(options):
    space = {"it": Choice(options)}
    first = differential_evolution(lambda x: 0, space, noisy=False, record=True, rng=0).evaluations
    for best, option in enumerate(first["it"]):
        table = through_csv(first | {"fun": np.arange(len(options)) != best})
        assert Optimizer(space, evaluated=table).result.x["it"] is option


@pytest.mark.parametrize("options", [["1.1", "1.10"], ["NA", "null"]])
def test_options_that_a_reader_has_made_alike_are_refused(options):
    space, table = {"it": Choice(options)}, {"it": options, "fun": [1, 0]}
    with pytest.raises(ValueError, match=f"'{options[0]}' or for '{options[1]}'"):
        Optimizer(space, evaluated=through_csv(table))
    as_text = through_csv(table, dtype={"it": str}, keep_default_na=False)
    assert Optimizer(space, evaluated=as_text).result.x == {"it": options[1]}


@pytest.mark.parametrize("options", [[1, "1"], [1, "1", "auto"]])
def test_options_that_are_written_alike_are_told_apart_only_in_memory(options):
    space, table = {"it": Choice(options)}, {"it": options, "fun": [1, 0, 2][: len(options)]}
    assert Optimizer(space, evaluated=pd.DataFrame(table)).result.x == {"it": "1"}
    with pytest.raises(ValueError, match="1 or for '1'"):
        Optimizer(space, evaluated=through_csv(table))


def test_a_row_is_not_compared_with_every_option():
    comparisons = []

    class Name(str):
        def __eq__(self, other):
            comparisons.append(other)
            return str(self) == str(other)

    names = [f"part {number}" for number in range(400)]
    table = {"it": list(map(Name, names)), "fun": -np.arange(400)}
    best = Optimizer({"it": Choice(list(map(Name, names)))}, evaluated=table).result.x["it"]
    assert len(comparisons) <= 2 * len(names)
    assert best == names[-1]


def test_a_row_of_a_record_serves_as_a_guess():
    table = differential_evolution(
        simulate, SPACE, maxfev=9, record=True, **CONSTRAINED
    ).evaluations
    assert Optimizer(SPACE, x0=pd.DataFrame(table).iloc[4]).ask()[0]["shift"] == table["shift"][4]


def test_the_record_of_a_front_goes_back_in():
    def func(x):
        return x[0] ** 2, (x[0] - 2) ** 2 + x[1] ** 2

    first = pareto_front(func, BOX, maxfev=80, record=True, rng=0)
    table = pd.DataFrame(first.evaluations)
    assert list(table) == ["x[0]", "x[1]", "fun[0]", "fun[1]", "feasible", "failed"]
    assert np.array_equal(Optimizer(BOX, objectives=2, evaluated=table).result.fun, first.fun)


@pytest.mark.parametrize("at", [7, 150, 385])
def test_the_record_survives_an_interrupt(at, tmp_path):
    options = {"strategy": "jade", "maxfev": 400, "record": True, "rng": 0}
    whole, calls = differential_evolution(rosen, BOX, **options), []

    def func(x):
        calls.append(x)
        if len(calls) == at:
            raise KeyboardInterrupt
        return rosen(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        differential_evolution(func, BOX, checkpoint=tmp_path / "file", **options)
    assert len(caught.value.skde_result.evaluations["fun"]) == at - 1
    resumed = differential_evolution(func, BOX, checkpoint=tmp_path / "file", **options)
    np.testing.assert_equal(resumed.evaluations, whole.evaluations)


def test_a_record_that_starts_late_says_so(tmp_path):
    differential_evolution(rosen, BOX, maxfev=30, checkpoint=tmp_path / "file")
    with pytest.warns(UserWarning, match="first 30 points"):
        result = differential_evolution(
            rosen, BOX, maxfev=50, checkpoint=tmp_path / "file", record=True
        )
    assert len(result.evaluations["fun"]) == 20


@pytest.mark.parametrize("strategy", ["auto", "jade", "best1bin"])
def test_patience_counts_points_since_the_last_gain(strategy):
    options = {"polish": False, "noisy": False, "maxfev": 9999, "record": True, "rng": 0}
    result = differential_evolution(
        lambda x: rosen(x) // 1, BOX, strategy=strategy, patience=77, **options
    )
    assert result.npoints == result.evaluations["fun"].argmin() + 1 + 77
    assert not result.success
    assert "patience" in result.message


def test_patience_of_a_front_and_a_larger_one_after_loading(tmp_path):
    def run(optimizer):
        while not optimizer.done:
            steps = optimizer.ask() // 1
            optimizer.tell(np.column_stack([steps[:, 0], abs(steps[:, 1]) - steps[:, 0]]))
        return pd.DataFrame(optimizer.result.evaluations)[["fun[0]", "fun[1]"]].to_numpy()

    optimizer = Optimizer(BOX, "jade", objectives=2, patience=60, record=True, rng=0)
    values = run(optimizer)
    gains = [row for row, y in enumerate(values) if not (values[:row] <= y).all(axis=1).any()]
    assert len(values) == gains[-1] + 1 + 60
    optimizer.save(tmp_path / "file")
    assert len(run(Optimizer.load(tmp_path / "file", patience=70))) >= len(values) + 10


@pytest.mark.parametrize("strategy", ["auto", "jade", "screened"])
def test_a_search_with_nothing_left_to_try_ends_at_once(strategy):
    points = np.array([(a, b) for a in range(3) for b in range(3)])
    options = {"strategy": strategy, "integrality": True, "evaluated": (points, points.sum(axis=1))}
    result = differential_evolution(np.sum, [(0, 2)] * 2, **options)
    assert (result.fun, result.success) == (0, True)
    assert result.nfev <= 3
    assert Optimizer([(0, 2)] * 2, noisy=False, **options).done
    rng = np.random.default_rng(0)
    fixed = differential_evolution(lambda x: rng.normal(), [(1, 1)], strategy=strategy, noisy=True)
    assert abs(fixed.fun) < 4 * fixed.fun_se < 0.5


@pytest.mark.parametrize(
    "empty", [([], []), (np.empty((0, 2)), np.empty(0)), {"x[0]": [], "x[1]": [], "fun": []}]
)
def test_empty_earlier_results_change_nothing(empty):
    plain = differential_evolution(rosen, BOX, maxfev=40, rng=0)
    assert differential_evolution(rosen, BOX, maxfev=40, evaluated=empty, rng=0).fun == plain.fun
    assert np.array_equal(Optimizer(BOX, evaluated=empty, rng=0).ask(), Optimizer(BOX, rng=0).ask())


def test_flat_and_single_precision_points_are_taken():
    points = np.float32([0.1, 0.05, -0.1])
    options = {"x0": points[:1], "evaluated": (points, -points), "maxfev": 5, "noisy": False}
    assert differential_evolution(np.negative, [(-0.1, 0.1)], **options).x == [0.1]
    with pytest.raises(ValueError, match="outside"):
        differential_evolution(np.sum, [(-0.1, 0.1)], x0=[0.1000001])


@pytest.mark.parametrize("batch_size", [None, 8])
def test_an_interrupt_keeps_the_finished_calls_of_a_vectorized_batch(batch_size, tmp_path):
    class Calls:
        count, interrupt_at = 0, None

    def func(x):
        Calls.count += 1
        if Calls.count == Calls.interrupt_at:
            raise KeyboardInterrupt
        if (x[0] > 4).any():
            raise ArithmeticError
        return rosen(x)

    options = {"strategy": "mde", "vectorized": True, "on_error": "worst", "maxfev": 200, "rng": 0}
    whole = differential_evolution(func, BOX, batch_size=batch_size, **options)
    Calls.count, Calls.interrupt_at = 0, 30
    options |= {"checkpoint": tmp_path / "file", "batch_size": batch_size}
    with pytest.raises(KeyboardInterrupt):
        differential_evolution(func, BOX, **options)
    resumed = differential_evolution(func, BOX, **options)
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    assert Calls.count <= whole.nfev + 2


def test_saving_between_asks_does_not_change_a_search_for_a_front(tmp_path):
    def points(reload):
        optimizer, asked = Optimizer(BOX, objectives=2, maxfev=100, rng=0), []
        while not optimizer.done:
            tickets, x = optimizer.ask_more(5)
            if reload:
                optimizer.save(tmp_path / "file")
                optimizer = Optimizer.load(tmp_path / "file")
            optimizer.tell((x - [0, 1]) ** 2 + x[:, ::-1], tickets=tickets)
            asked += x.tolist()
        return asked

    assert points(True) == points(False)
