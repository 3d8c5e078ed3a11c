"""Draw a fit, its residuals, and the profile of a parameter whose interval is lopsided.

The data are simulated: an enzyme's rate, at concentrations that stop short of saturating it.
"""

import numpy as np
from matplotlib.figure import Figure

import skde

DOSE, SIGMA = np.linspace(0.25, 4, 16), 0.25
BOUNDS = [(0, 1000), (0, 1000)]


def rate(dose, top, half):
    return top * dose / (half + dose)


DATA = np.random.default_rng(2).normal(rate(DOSE, 8, 4), SIGMA)


def residuals(p):
    return (DATA - rate(DOSE, *p)) / SIGMA


def fit(bounds):
    return skde.differential_evolution(
        residuals, bounds, residuals=True, absolute_sigma=True, rng=0
    )


result = fit(BOUNDS)
half, error = result.x[1], np.sqrt(result.covariance[1, 1])
low, high = skde.profile_intervals(residuals, result, which=1)[1]
print(f"half = {half:.2f} +- {error:.2f}; 95% from its profile: {low:.2f} to {high:.2f}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
axes = figure.subplot_mosaic("FP;RP", height_ratios=[3, 1])
doses = np.linspace(0, DOSE[-1], 100)
axes["F"].errorbar(DOSE, DATA, SIGMA, fmt="o", color="0.25", markersize=4, label="Data")
axes["F"].plot(doses, rate(doses, *result.x), label="top * dose / (half + dose)")
axes["F"].set(ylabel="Rate")
axes["F"].tick_params(labelbottom=False)
axes["F"].legend(frameon=False)
axes["R"].axhline(0)
axes["R"].plot(DOSE, result.residuals, "o", color="0.25", markersize=4)
axes["R"].set(xlabel="Dose", ylabel="Residual / σ", ylim=(-3, 3))  # noqa: RUF001
axes["R"].sharex(axes["F"])

held = np.geomspace(0.85 * low, 1.25 * high, 25)  # equal bounds hold a parameter fixed
rises = [fit([BOUNDS[0], (value, value)]).fun - result.fun for value in held]
around = half + error * np.linspace(-2.7, 2.7, 100)
axes["P"].axvspan(low, high, alpha=0.12, linewidth=0, label="95% interval")
axes["P"].axhline(1.96**2, color="0.6", linewidth=0.8)
axes["P"].plot(held, rises, label="Profile")
axes["P"].plot(around, ((around - half) / error) ** 2, "--", label="From the covariance")
axes["P"].set(xlabel="half", ylabel="Rise in χ²", ylim=(0, 6.5))
axes["P"].legend(frameon=False, ncols=3, loc=(0, 1.01), fontsize="small", columnspacing=1)
figure.savefig("fit-profile.png")
