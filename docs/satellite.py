"""Draws satellite.png, the picture on the page about many sites, from the data at a given path."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import gibbsmith as gs

cells = pd.read_csv(sys.argv[1])
train = cells[cells["split"] == "train"]
model = gs.SpatialGP(train, "temp ~ lon + lat", ["lon", "lat"], nu=0.5, anisotropy=True)
idata = model.fit(random_seed=1)
maps = model.predict_map(idata, [sorted(set(cells[name])) for name in ("lon", "lat")])

figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
model.plot_data(ax=axes[0, 0])
model.plot_map(maps, "mean", ax=axes[0, 1])
model.plot_variogram(directions=[15, 60, 105, 150], max_distance=0.3, ax=axes[1, 0])
model.plot_map(maps, "sd", ax=axes[1, 1])
for ax, name in zip(axes.flat, ("data", "map", "variogram", "map"), strict=True):
    ax.set_title(f"plot_{name}", loc="left", fontweight="bold", fontsize=11)
figure.savefig(Path(__file__).parent / "figures" / "satellite.png", dpi=90)
