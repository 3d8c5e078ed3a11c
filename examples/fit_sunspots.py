"""Find the solar cycle in four decades of sunspot numbers with no guess, and draw its band.

The data are the yearly sunspot numbers of 1955 to 1996 from NOAA's National Geophysical Data
Center, as statsmodels distributes them. They are in the public domain.
"""

import numpy as np

import skde

YEARS = np.arange(1955, 1997)
# fmt: off
SPOTS = np.array([
    38.0, 141.7, 190.2, 184.8, 159.0, 112.3, 53.9, 37.6, 27.9, 10.2, 15.1, 47.0, 93.8, 105.9,
    105.5, 104.5, 66.6, 68.9, 38.0, 34.5, 15.5, 12.6, 27.5, 92.5, 155.4, 154.6, 140.4, 115.9,
    66.6, 45.9, 17.9, 13.4, 29.4, 100.2, 157.6, 142.6, 145.7, 94.3, 54.6, 29.9, 17.5, 8.6,
])
# fmt: on


def cycle(year, mean, height, period, phase):
    return mean + height * np.sin(2 * np.pi * (year - 1975) / period + phase)


fit = skde.fit(cycle, YEARS, SPOTS)
print(fit)
print("95% interval of the period: {:.2f} to {:.2f} years".format(*fit.intervals()["period"]))
assert fit.success and 10 < fit.params["period"] < 12

figure = fit.plot()
figure.axes[0].set(ylabel="sunspot number", title="The solar cycle, fitted with no guess")
figure.axes[1].set(xlabel="year")
figure.savefig("fit-sunspots.png", dpi=110)
