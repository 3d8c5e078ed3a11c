"""Choose a model and tune it in one search, beside a random search with as many candidates."""

from scipy.stats import loguniform, randint
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import RandomizedSearchCV, train_test_split
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from skde import DESearchCV

X_train, X_test, y_train, y_test = train_test_split(*load_diabetes(return_X_y=True), random_state=0)
pipeline = Pipeline([("scale", StandardScaler()), ("model", Ridge())])
spaces = [
    {"model": [Ridge()], "model__alpha": loguniform(1e-3, 1e4)},
    {"model": [SVR()], "model__C": loguniform(1e-1, 1e3), "model__gamma": loguniform(1e-4, 1)},
    {"model": [KNeighborsRegressor()], "model__n_neighbors": randint(1, 60)},
]

for kind in (RandomizedSearchCV, DESearchCV):
    search = kind(pipeline, spaces, n_iter=40, cv=3, random_state=0).fit(X_train, y_train)
    print(f"{kind.__name__}: {search.best_params_}")
    print(
        f"  R2 {search.best_score_:.3f} in the folds, {search.score(X_test, y_test):.3f} held out"
    )

# With a list as search_metric, the same search finds the trade-offs between score and speed.
search.set_params(n_iter=20, search_metric=["score", "score_time"]).fit(X_train, y_train)
results = search.cv_results_
for row in search.pareto_indices_:
    score, seconds = results["mean_test_score"][row], results["mean_score_time"][row]
    print(f"R2 {score:.3f} in {1000 * seconds:.1f} ms: {results['params'][row]}")
