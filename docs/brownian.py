"""Draws brownian.png, the picture on the page of the mixtures of Brownian motion."""

from pathlib import Path

import matplotlib.pyplot as plt

import gibbsmith as gs

model = gs.BrownianMixture(gs.data.load("sp500"), "ret", increments=True)
idata = model.fit(random_seed=1)
options = {"paths": 500, "dimensions": 2, "gap": 0.01, "se": 0.035, "random_seed": 1}
tracks = gs.BrownianMixture.simulate([0.2, 1.1, 3.5], 6, share=[0.25, 0.35, 0.4], **options)
kinds = gs.BrownianMixture(tracks, ["x", "y"], time="time", path="path", switching=False, se=0.035)

layout = [["regimes", "regimes"], ["volatility", "volatility"], ["forecast", "distribution"]]
figure, axes = plt.subplot_mosaic(layout, figsize=(11, 10), layout="constrained")
model.plot_regimes(idata, ax=axes["regimes"])
model.plot_volatility(idata, ax=axes["volatility"])
model.plot_forecast(idata, 60, random_seed=1, ax=axes["forecast"])
kinds.plot_distribution(kinds.fit(draws=300, random_seed=1), ax=axes["distribution"])
for name, ax in axes.items():
    ax.set_title(f"plot_{name}", loc="left", fontweight="bold", fontsize=11, pad=24)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
