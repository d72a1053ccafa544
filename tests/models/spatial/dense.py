"""The spatial model by n × n matrices, straight from its definition, and simulated data."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import gibbsmith as gs

PAPER_TREND = "rain ~ lon + lat + elevation + year + lat**2 + year**2"
EXTENDED = {"site_noise": True, "time_field": "independent"}
RANGES, NUGGETS = [0.1, 0.2, 0.4], [0.2, 0.5]

VARIANTS = {
    "site": {"site_noise": True},
    "independent": {"time_field": "independent"},
    "ar1": {"time_field": "ar1"},
    "site+independent": EXTENDED,
    "site+ar1": {"site_noise": True, "time_field": "ar1"},
}


def colorado(**options):
    rain = gs.data.load("colorado_rain")
    return gs.SpatialGP(rain, PAPER_TREND, ("lon", "lat"), time="year", lonlat=True, **options)


def matern(distance, phi, nu):
    u = np.where(distance > 0, distance / phi, 1.0)
    value = u**nu * special.kv(nu, u) / (2 ** (nu - 1) * special.gamma(nu))
    return np.where(distance > 0, value, 1.0)


def covariance(first, second, nu, phi, kappa=0.0, omega=0.0, rho=0.0):
    """All of V but the nugget, between the rows of two tables."""
    dx, dy, lag = (np.abs(np.asarray(first[k])[:, None] - np.asarray(second[k])) for k in "xyt")
    distance = np.hypot(dx, dy)
    return matern(distance, phi, nu) * (1 + omega * float(rho) ** lag) + kappa * (distance == 0)


def full(data, nu, phi, gamma2, kappa=0.0, omega=0.0, rho=0.0):
    return covariance(data, data, nu, phi, kappa, omega, rho) + gamma2 * np.eye(len(data["t"]))


def design(data):
    """The terms of z ~ x + t."""
    return np.column_stack([np.ones(len(data)), data["x"], data["t"]])


def simulated(sites=9, times=(1, 2, 3, 5), missing=4, twins=0, slope=2.0, kappa=0.4):
    """A panel with gaps, a skipped time, and `twins` second records in cells that have one."""
    rng = np.random.default_rng(0)
    places = rng.random((sites, 2))
    data = pd.DataFrame([(*p, t) for p in places for t in times], columns=["x", "y", "t"])
    data = pd.concat([data, data.iloc[:twins]], ignore_index=True)
    lower = np.linalg.cholesky(full(data, 2.5, 0.2, 0.3, kappa, 0.8, 0.5))
    data["z"] = design(data) @ [5.0, slope, 0.3 * slope] + lower @ rng.normal(size=len(data))
    data.loc[twins + rng.choice(len(data) - 2 * twins, missing, replace=False), "z"] = np.nan
    return data


def small(data, **options):
    settings = {"time": "t", "ranges": RANGES, "nuggets": NUGGETS} | options
    return gs.SpatialGP(data, "z ~ x + t", ("x", "y"), **settings)


class Given:
    """The posterior given ψ, with β and σ² integrated out under the prior 1/σ²."""

    def __init__(self, data, *psi):
        self.data, self.psi = data.dropna(), psi
        self.d, z = design(self.data), self.data["z"].to_numpy()
        v = full(self.data, *psi)
        self.precision = np.linalg.inv(v)
        self.information = self.d.T @ self.precision @ self.d
        self.beta = np.linalg.solve(self.information, self.d.T @ self.precision @ z)
        self.residual = z - self.d @ self.beta
        self.square = self.residual @ self.precision @ self.residual
        self.dof = len(z) - self.d.shape[1]
        log_dets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(self.information)[1]
        self.log_evidence = -0.5 * (log_dets + self.dof * np.log(self.square))

    def predictive(self, new, noisy=True):
        """The centre and the scale matrix of the joint Student t."""
        nu, phi, gamma2, kappa, omega, rho = (*self.psi, 0.0, 0.0, 0.0)[:6]
        rest = nu, phi, kappa * noisy, omega, rho
        cross = covariance(new, self.data, *rest)
        own = covariance(new, new, *rest) + noisy * gamma2 * np.eye(len(new))
        u = design(new) - cross @ self.precision @ self.d
        left = own - cross @ self.precision @ cross.T + u @ np.linalg.solve(self.information, u.T)
        centre = design(new) @ self.beta + cross @ self.precision @ self.residual
        return centre, left * self.square / self.dof

    def student(self, new, noisy=True):
        centre, scale = self.predictive(new, noisy)
        return stats.t(self.dof, centre, np.sqrt(scale.diagonal()))


def on_grid(data, nu=(2.5,), ranges=RANGES, nuggets=NUGGETS):
    """Each grid point's `Given`, and its posterior probability."""
    points = [Given(data, *psi) for psi in itertools.product(nu, ranges, nuggets)]
    return points, special.softmax([point.log_evidence for point in points])


def new_rows(data):
    """New places, fitted sites, a skipped time and times beyond the data."""
    rows = pd.DataFrame({"x": [0.5, 0.52, 1.4], "y": [0.5, 0.5, -0.2], "t": [2, 2, 7]})
    return pd.concat(
        [rows, data[["x", "y"]].iloc[[0, 0, -1]].assign(t=[1, 4, 6])], ignore_index=True
    )


def fit(model, method="gibbs", **options):
    """A fit of a small problem, whose grids are too coarse not to be warned about."""
    settings = {"draws": 300, "chains": 2, "random_seed": 1, "cores": 1, "progressbar": False}
    with warnings.catch_warnings(action="ignore", category=gs.FitWarning):
        return model.fit(method, **settings | options)
