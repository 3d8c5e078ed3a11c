"""Draw how the default strategy shares its points on three kinds of landscape.

`Optimizer.phase` names the step that each batch belongs to. It needs the plot extra.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

import skde

BUDGET = 6000
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
KINDS = {"descents": "descend", "scan": "scan", "CMA-ES and DE": "evolve"}


def rastrigin(z):
    return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z))


LANDSCAPES = {
    "A smooth, narrow valley": lambda x: np.sum((np.logspace(0, 3, 10) * (TURN @ (x - 1))) ** 2),
    "Rugged, with independent variables": lambda x: rastrigin(x - 1),
    "Kinked, with correlated variables": lambda x: np.sum(np.sqrt(np.abs(TURN @ (x - 1)))),
}

figure = Figure(figsize=(10, 4.6), layout="constrained")
panels = figure.subplots(2, 3, sharex=True, sharey="row").T
for (title, function), (above, below) in zip(LANDSCAPES.items(), panels):
    optimizer, phases, values = skde.Optimizer([(-5, 5)] * 10, maxfev=BUDGET, rng=0), [], []
    while not optimizer.done:
        batch = [function(x) for x in optimizer.ask()]
        phases += [optimizer.phase] * len(batch)
        values += batch
        optimizer.tell(batch)
    shares = {name: np.array(phases) == phase for name, phase in KINDS.items()}
    shares["samples"] = ~np.any(list(shares.values()), axis=0)
    smoothed = [uniform_filter1d(share * 1.0, 200) for share in shares.values()]
    above.stackplot(range(BUDGET), smoothed, labels=shares)
    above.set(title=title, xlim=(0, BUDGET), ylim=(0, 1))
    below.semilogy(np.maximum(np.minimum.accumulate(values), 1e-10), color="black")
    below.set(xlabel="points")
    print(title, {name: f"{share.mean():.0%}" for name, share in shares.items()})

panels[0][0].set(ylabel="share of the points")
panels[0][1].set(ylabel="best value")
figure.legend(
    *above.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
)
figure.savefig("auto-budget.png")
