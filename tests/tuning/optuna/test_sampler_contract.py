"""Optuna's own test cases for samplers."""

import functools

import pytest

from skde import DESampler

cases = pytest.importorskip("optuna.testing.pytest_samplers", reason="needs Optuna 4.8")


class TestContract(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.MultiObjectiveSamplerTestCase
):
    @pytest.fixture(params=["auto", "ede"])
    def sampler(self, request):
        return functools.partial(DESampler, request.param, seed=0)
