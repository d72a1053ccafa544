"""Draws regression.png, the picture on the regression's page."""

from pathlib import Path

import matplotlib.pyplot as plt

import gibbsmith as gs

model = gs.RobustRegression(gs.data.load("orthodont"), "distance ~ age * sex + (age | child)")
idata = model.fit(random_seed=1)
options = {"figsize": (11, 8.5), "height_ratios": [3, 1.6, 3], "layout": "constrained"}
figure, axes = plt.subplot_mosaic(
    [["fit", "effects"], ["coefficients", "effects"], ["residuals", "effects"]], **options
)
for name, ax in axes.items():
    getattr(model, f"plot_{name}")(idata, ax=ax)
    ax.set_title(f"plot_{name}", loc="left", fontweight="bold", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
