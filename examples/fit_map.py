"""Map the rotation of a galaxy: fit an emission line in each of 4,096 spectra, with no guess.

The spectra are simulated, so the map can be checked. Towards the edge the line fades into the
noise, and those fits report no success.
"""

import matplotlib.pyplot as plt
import numpy as np

import skde

REST, LIGHT = 656.3e-9, 3e5  # the wavelength of H-alpha in m, and the speed of light in km/s
WAVELENGTHS = np.linspace(655e-9, 657.6e-9, 90)


def line(wavelength, height, speed, spread, sky):
    velocity = LIGHT * (wavelength / REST - 1)
    return height * np.exp(-0.5 * ((velocity - speed) / spread) ** 2) + sky


east, north = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2)
along, across = 0.8 * east + 0.6 * north, 1.7 * (0.8 * north - 0.6 * east)
radius = np.hypot(along, across)
speed = 280 * np.tanh(4 * radius) * along / radius
truth = [1e-17 * np.exp(-2.6 * radius), speed, 35 + 60 * np.exp(-4 * radius), 2e-18 + 0 * radius]
cube = np.random.default_rng(0).normal(line(WAVELENGTHS, *np.array(truth)[..., None]), 2e-19)

many = skde.fit_many(line, WAVELENGTHS, cube)
print(many)
misses = np.abs(many.params["speed"] - speed) / many.errors["speed"]
assert many.success[radius < 1].mean() > 0.99 and (misses[many.success] < 4).mean() > 0.98

figure, panels = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
maps = [
    ("height", many.params["height"], "magma"),
    ("speed, km/s", many.params["speed"], "RdBu_r"),
    ("error of the speed, km/s", many.errors["speed"], "viridis"),
]
for panel, (title, values, colors) in zip(panels, maps):
    shown = np.where(many.success, values, np.nan)
    low, high = np.nanquantile(shown, [0.005, 0.995])
    figure.colorbar(panel.imshow(shown, colors, origin="lower", vmin=low, vmax=high))
    panel.set(title=title, xticks=[], yticks=[], facecolor="0.85")
figure.savefig("fit-map.png", dpi=110)
