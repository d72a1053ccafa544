"""Mixtures of several variables against scikit-learn, and the mixing on daily returns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import gibbsmith as gs
from benchmarks import measure
from benchmarks.mixture import COMPONENTS, timed
from gibbsmith.core import diagnostics

#: mclust 6.0's adjusted Rand index with its defaults.
MCLUST = {"iris": 0.568, "penguins": 0.822, "wine": 0.967, "diabetes": 0.664}
SEEDS, FOLDS = range(1, 6), 5
ROWS, HELD_OUT, PEER_ITERATIONS = 100_000, 20_000, 1000

#: Six clusters of unlike sizes and shapes in ten columns, some of which overlap.
SIMULATED = """
rng = np.random.default_rng(0)
centres, shapes = rng.normal(0, 1.5, (6, 10)), np.eye(10) + rng.normal(0, 0.3, (6, 10, 10))
sizes = rng.multinomial({rows}, [0.35, 0.25, 0.2, 0.1, 0.07, 0.03])
y = np.vstack([c + rng.normal(size=(n, 10)) @ s for c, s, n in zip(centres, shapes, sizes)])
rng.shuffle(y)
"""


class Peer:
    """scikit-learn's Dirichlet process mixture, on standardised columns."""

    def __init__(self, y: np.ndarray, seed: int, **options: int) -> None:
        from sklearn.mixture import BayesianGaussianMixture

        self.mean, self.sd = y.mean(axis=0), y.std(axis=0)
        self.fit = BayesianGaussianMixture(n_components=COMPONENTS, random_state=seed, **options)
        self.labels = self.fit.fit_predict((y - self.mean) / self.sd)

    def score(self, y: np.ndarray) -> np.ndarray:
        """Its own score or the density of its estimates, whichever is higher in all."""
        fit, y = self.fit, (y - self.mean) / self.sd
        normals = map(stats.multivariate_normal, fit.means_, fit.covariances_)
        density = special.logsumexp([own.logpdf(y) for own in normals], 0, fit.weights_[:, None])
        return max(density, fit.score_samples(y), key=np.sum) - np.log(self.sd).sum()


def _fit(y: np.ndarray, method: str, seed: int) -> tuple[gs.DPMixture, Any]:
    model = gs.DPMixture(y)
    return model, model.fit(method, random_seed=seed, progressbar=False)


def _held_out(y: np.ndarray, method: str) -> float:
    """The mean log density of each row, under a fit without its fold."""
    total = 0.0
    for fold in np.array_split(np.random.default_rng(0).permutation(len(y)), FOLDS):
        if method == "scikit-learn":
            total += Peer(np.delete(y, fold, 0), 1).score(y[fold]).sum()
        else:
            model, idata = _fit(np.delete(y, fold, 0), method, 1)
            total += model.score(idata, y[fold]).sum()
    return total / len(y)


def classes() -> list[dict[str, Any]]:
    from sklearn.metrics import adjusted_rand_score

    rows = []
    for name, mclust in MCLUST.items():
        table = pd.read_csv(measure.outside(f"{name}.csv")).dropna()
        y = table.drop(columns="label").to_numpy(float)
        for method in ("gibbs", "cavi", "scikit-learn"):

            def partition(seed: int, y: np.ndarray = y, method: str = method) -> np.ndarray:
                if method == "scikit-learn":
                    return Peer(y, seed).labels
                model, idata = _fit(y, method, seed)
                return model.partition(idata).to_numpy()

            found, seconds = zip(*(timed(partition, seed) for seed in SEEDS), strict=True)
            rows.append(
                {
                    "data": f"{name}, {y.shape[0]} × {y.shape[1]}",
                    "method": {"gibbs": "Gibbs", "cavi": "CAVI"}.get(method, method),
                    "index": np.mean([adjusted_rand_score(table["label"], p) for p in found]),
                    "mclust": mclust,
                    "stable": min(adjusted_rand_score(p, q) for p in found for q in found),
                    "held_out": _held_out(y, method),
                    "seconds": np.median(seconds),
                }
            )
    return rows


def races() -> list[measure.Race]:
    made: dict[str, Any] = {"np": np}
    exec(SIMULATED.format(rows=ROWS + HELD_OUT), made)
    y, held_out = made["y"][:ROWS], made["y"][ROWS:]
    _fit(y, "cavi", 0)
    (model, idata), ours = timed(_fit, y, "cavi", 1)
    peer, theirs = timed(Peer, y, 1, max_iter=PEER_ITERATIONS)
    gap = model.score(idata, held_out).to_numpy() - peer.score(held_out)
    note = (
        "Six Normal clusters, and one seed. Ours is the whole default fit. The peer has 20 "
        f"components, and took {peer.fit.n_iter_:,} iterations of the {PEER_ITERATIONS:,} allowed."
    )
    race = measure.Race(
        f"CAVI, {ROWS:,} simulated rows × 10 columns, to convergence",
        "scikit-learn",
        "s",
        ours,
        theirs,
        theirs / ours,
        f"held-out log density {gap.mean():+.5f} ± {stats.sem(gap):.5f} a row",
        bool(gap.mean() > -2 * stats.sem(gap)),
    )
    return [race._replace(note=note)]


def returns() -> list[dict[str, Any]]:
    """The worst R-hat and ESS of the density, at 41 points across the data, over three seeds."""
    y, rows = pd.read_csv(measure.outside("sp500_returns.csv"))["ret"], []
    for kernel in ("location", "location-scale"):
        model, runs = gs.DPMixture(y, kernel=kernel), []
        model.fit(draws=5, tune=5)
        for seed in measure.SEEDS:
            idata, seconds = timed(model.fit, random_seed=seed, progressbar=False)
            latent = idata["latent"]
            weight, *normal = (latent[key].to_numpy() for key in ("weight", "location", "scale"))
            grid = np.linspace(y.min(), y.max(), 41)
            curves = [(weight * stats.norm.pdf(x, *normal)).sum(axis=-1) for x in grid]
            r_hat, ess = max(map(diagnostics.rhat, curves)), min(map(diagnostics.bulk_ess, curves))
            runs.append([seconds, r_hat, -ess])
        seconds, r_hat, ess = np.abs(np.max(runs, axis=0))
        rows.append({"kernel": kernel, "seconds": seconds, "r_hat": r_hat, "ess": ess})
    return rows


def limits() -> list[measure.Growth]:
    setup = SIMULATED.format(rows=1_000_000) + "model = gs.DPMixture(y)"
    call = 'model.clusters(model.fit("cavi", random_seed=1))'
    work = "Mixture by CAVI, simulated, with its table of clusters"
    return [measure.Growth(work, "1,000,000 rows × 10 columns", setup, call)]
