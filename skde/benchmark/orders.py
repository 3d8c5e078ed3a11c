"""Duels on tours and flow shops with pymoo's GA: ``python -m skde.benchmark.orders --help``.

Each seed draws a problem of each kind and size: a round trip through random points in a square,
and the makespan of jobs that take 1 to 99 minutes on each of 10 machines. skde gets a
`Permutation` and the budget. The GA gets the same budget, order crossover and inversion, and
evaluates no duplicates. A tie counts as half a win.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import skde

from ._optional import require

Cost = Callable[[Any], float]
_MACHINES = 10


def tour(rng: Generator, size: int) -> Cost:
    towns = rng.random(size) + 1j * rng.random(size)
    previous = np.arange(size) - 1
    return lambda order: float(np.abs((stops := towns[order]) - stops[previous]).sum())


def flow_shop(rng: Generator, size: int) -> Cost:
    minutes = rng.integers(1, 100, (_MACHINES, size))

    def makespan(order: Any) -> float:
        times = minutes[:, order]
        totals, ends = times.cumsum(axis=1), np.zeros(size, int)
        for total, before in zip(totals, totals - times):
            # A job ends after the machine's longest wait so far, and all the work up to its own.
            ends = total + np.maximum.accumulate(ends - before)
        return float(ends[-1])

    return makespan


def with_skde(cost: Cost, size: int, budget: int, seed: int) -> float:
    order = skde.Permutation(size)
    return float(skde.differential_evolution(cost, order, maxfev=budget, rng=seed).fun)


def with_pymoo(cost: Cost, size: int, budget: int, seed: int, population: int) -> float:
    algorithm = require("pymoo.algorithms.soo.nonconvex.ga").GA(
        pop_size=population,
        sampling=require("pymoo.operators.sampling.rnd").PermutationRandomSampling(),
        crossover=require("pymoo.operators.crossover.ox").OrderCrossover(),
        mutation=require("pymoo.operators.mutation.inversion").InversionMutation(),
        eliminate_duplicates=True,
    )
    problem = require("pymoo.problems.functional").FunctionalProblem(size, cost, xl=0, xu=size - 1)
    result = require("pymoo.optimize").minimize(problem, algorithm, ("n_eval", budget), seed=seed)
    return float(result.F[0])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[30, 50, 100])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 104))
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--population", type=int, default=20, help="of the GA")
    options = parser.parse_args(arguments)
    print("| Problem | Items | Duels won | skde's mean | The GA's mean |")
    print("|---|--:|--:|--:|--:|")
    for name, draw in {"Tour": tour, "Flow shop": flow_shop}.items():
        for size in options.sizes:
            duels = []
            for seed in options.seeds:
                task = draw(np.random.default_rng([seed, size]), size), size, options.budget, seed
                duels.append((with_skde(*task), with_pymoo(*task, options.population)))
            ours, theirs = np.transpose(duels)
            won = np.where(np.isclose(ours, theirs), 0.5, ours < theirs).sum()
            means = f"{ours.mean():.4g} | {theirs.mean():.4g}"
            print(f"| {name} | {size} | {won:g} of {len(duels)} | {means} |", flush=True)


if __name__ == "__main__":
    main()
