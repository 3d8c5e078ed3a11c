"""Trade accuracy against size with Optuna, stop, and carry on from the file with a new sampler."""

import tempfile
from pathlib import Path

import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from sklearn.datasets import load_digits
from sklearn.model_selection import cross_validate
from sklearn.svm import SVC

from skde import DESampler

X, y = load_digits(return_X_y=True)
X, y = X[:400] / 16, y[:400]


def accuracy_and_size(trial):
    model = SVC(
        kernel=trial.suggest_categorical("kernel", ["linear", "rbf", "poly"]),
        C=trial.suggest_float("C", 1e-3, 1e3, log=True),
    )
    if model.kernel != "linear":
        model.set_params(gamma=trial.suggest_float("gamma", 1e-4, 10, log=True))
    if model.kernel == "poly":
        model.set_params(degree=trial.suggest_int("degree", 2, 5))
    folds = cross_validate(model, X, y, cv=3, return_estimator=True)
    support_vectors = max(len(fitted.support_) for fitted in folds["estimator"])
    return folds["test_score"].mean(), support_vectors


def work(path, trials):
    """Add trials to the study. Any number of processes may do this at the same time."""
    study = optuna.create_study(
        study_name="digits",
        storage=JournalStorage(JournalFileBackend(str(path))),
        sampler=DESampler(seed=0),
        directions=["maximize", "minimize"],
        load_if_exists=True,
    )
    study.optimize(accuracy_and_size, n_trials=trials)
    print(f"After {len(study.trials)} trials:")
    front = {tuple(trial.values): trial.params for trial in study.best_trials}
    for (accuracy, size), params in sorted(front.items()):
        print(f"  accuracy {accuracy:.3f} with {size:.0f} support vectors: {params}")


optuna.logging.set_verbosity(optuna.logging.WARNING)
with tempfile.TemporaryDirectory() as folder:
    work(Path(folder) / "study.journal", 10)
    work(Path(folder) / "study.journal", 30)
