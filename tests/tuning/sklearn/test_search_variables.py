"""The searches take the solver's `Range` and `Choice`."""

import pytest
from sklearn.datasets import load_iris
from sklearn.tree import DecisionTreeClassifier

from skde import Choice, DESearchCV, Range

X, y = load_iris(return_X_y=True)
SPACE = {
    "ccp_alpha": Range(1e-4, 0.1, log=True),
    "max_depth": Range(1, 6, integer=True),
    "max_features": Range(0.25, 1, step=0.25),
    "criterion": Choice(["gini", "entropy"]),
}


def search(space, **options):
    return DESearchCV(DecisionTreeClassifier(), space, n_iter=12, cv=2, random_state=0, **options)


def test_each_parameter_gets_values_of_its_kind():
    for params in search(SPACE).fit(X, y).cv_results_["params"]:
        assert 1e-4 <= params["ccp_alpha"] <= 0.1
        assert type(params["max_depth"]) is int
        assert params["max_features"] in (0.25, 0.5, 0.75, 1)
        assert params["criterion"] in ("gini", "entropy")


@pytest.mark.parametrize(
    "change",
    [{"max_depth": Range(1, 7, integer=True)}, {"criterion": Choice(["gini", "log_loss"])}],
)
def test_a_checkpoint_names_the_parameter_that_changed(change, path):
    search(SPACE, checkpoint=path).fit(X, y)
    with pytest.raises(ValueError, match=next(iter(change))):
        search(SPACE | change, checkpoint=path).fit(X, y)
