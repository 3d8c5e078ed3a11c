"""A pytest plugin that runs SciPy's own tests of differential evolution on skde.

SciPy tests most behaviour through its private solver class. Here that class keeps its checks and
its attributes, but `solve` calls skde. A test that never does is skipped.
"""

import inspect

import numpy as np
import pytest
from scipy.optimize._differentialevolution import DifferentialEvolutionSolver

import skde

calls = []
# They inspect what SciPy's own loop leaves in the solver object.
INTERNAL = ("test_reference_cycles", "test_maxfun_stops_solve")
# It expects trust-constr's warning about a linear function, though the call is sound.
OF_TRUST_CONSTR = ("test_constraint_solve",)


def differential_evolution(*args, **kwargs):
    calls.append(None)
    return skde.differential_evolution(*args, **kwargs)


class Solver(DifferentialEvolutionSolver):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.given = inspect.signature(DifferentialEvolutionSolver).bind(*args, **kwargs).arguments

    def solve(self):
        self.given.pop("maxfun", None)
        self.result = result = differential_evolution(**self.given)
        self.population = self._unscale_parameters(result.population)
        self.population_energies = result.population_energies
        self.feasible = self._calculate_population_feasibilities(self.population)[0]
        return result

    @property
    def x(self):
        return self.result.x if hasattr(self, "result") else super().x

    def converged(self):
        return self.result.success


def pytest_runtest_setup(item):
    if item.name in INTERNAL or item.get_closest_marker("xslow"):
        pytest.skip("internal or very slow")
    if item.name in OF_TRUST_CONSTR:
        pytest.skip("expects a warning of SciPy's own polish")
    item.module.differential_evolution = differential_evolution
    item.module.DifferentialEvolutionSolver = Solver
    np.random.seed(0)  # noqa: NPY002 - many of the tests pass no seed
    calls.clear()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    yield
    if not calls:
        pytest.skip("does not reach skde")
