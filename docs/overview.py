"""Draws overview.png, the picture in the README."""

from pathlib import Path

import matplotlib.pyplot as plt

import gibbsmith as gs

load = gs.data.load
figure, axes = plt.subplot_mosaic("ab;cd", figsize=(11, 7), layout="constrained")

groups = gs.RobustHierarchical(load("michelson"), "speed", "experiment")
groups.plot_shrinkage(groups.fit(random_seed=1), ax=axes["a"])

field = gs.SpatialGP(
    load("colorado_rain"),
    "rain ~ lon + lat + elevation",
    ["lon", "lat"],
    time="year",
    lonlat=True,
    site_noise=True,
    time_field="independent",
)
maps = field.predict_map(field.fit(random_seed=1), load("colorado_elevation"), times=1969)
field.plot_map(maps, ax=axes["b"])

wind = gs.code_bins(load("irish_wind")["speed"], 3, labels=["calm", "moderate", "strong"])
chain = gs.MTD(wind, 3)
chain.plot_forecast(chain.fit(random_seed=1), 10, ax=axes["c"])

mixture = gs.DPMixture(load("galaxies")["velocity"])
mixture.plot_density(mixture.fit(random_seed=1), ax=axes["d"])

titles = [
    "RobustHierarchical: Michelson's experiments",
    "SpatialGP: Colorado's rain, 1969",
    "MTD: Dublin's wind, days ahead",
    "DPMixture: the velocities of galaxies",
]
for ax, title in zip(axes.values(), titles, strict=True):
    ax.set_title("")
    ax.set_title(title, loc="left", fontweight="bold", fontsize=11)
    ax.spines[["top", "right"]].set_visible(ax is axes["b"])
axes["b"].set_anchor("W")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
