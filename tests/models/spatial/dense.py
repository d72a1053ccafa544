"""The spatial model by n × n matrices, straight from its definition, and simulated data."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi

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


def covariance(first, second, nu, phi, kappa=0.0, omega=0.0, rho=0.0, plus=0.0, cross=0.0):
    """All of V but the nugget, between the rows of two tables."""
    dx, dy, lag = (np.asarray(first[k])[:, None] - np.asarray(second[k]) for k in "xyt")
    angle, ratio = np.arctan2(cross, plus) / 2, np.exp(np.hypot(plus, cross))
    along, across = dx * np.sin(angle) + dy * np.cos(angle), dx * np.cos(angle) - dy * np.sin(angle)
    distance = np.sqrt(along**2 / ratio + across**2 * ratio)
    in_time = 1 + omega * float(rho) ** np.abs(lag)
    return matern(distance, phi, nu) * in_time + kappa * (distance == 0)


def full(data, *psi):
    """V, for the leading parts of ψ. With σ² among them, the column se holds known errors."""
    psi = Psi(*psi)
    noise = psi.gamma2 + (np.asarray(data["se"]) ** 2 / psi.sigma2 if psi.sigma2 else 0.0)
    return covariance(data, data, *psi[:2], *psi[3:8]) + noise * np.eye(len(data["t"]))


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


def with_errors(data):
    """Known errors as people type them: rounded, tied, and some zero."""
    return data.assign(se=np.resize([0.5, 1.0, 0.0, 0.5, 0.2], len(data)))


def small(data, **options):
    settings = {"time": "t", "nu": 2.5, "ranges": RANGES, "nuggets": NUGGETS} | options
    return gs.SpatialGP(data, "z ~ x + t", ("x", "y"), **settings)


class Given:
    """The posterior given ψ, with β integrated out, and σ² too under 1/σ² unless ψ has it."""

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
        self.sigma2 = Psi(*psi).sigma2
        if self.sigma2:
            fit = self.dof * np.log(self.sigma2) + self.square / self.sigma2
            self.log_evidence = -0.5 * (log_dets + fit)

    def moments(self, new, noisy=True):
        """V between new rows and the records, and among the new rows."""
        nu, phi, gamma2, kappa, *others, _ = Psi(*self.psi)
        rest = nu, phi, kappa * noisy, *others
        own = covariance(new, new, *rest) + noisy * gamma2 * np.eye(len(new))
        return covariance(new, self.data, *rest), own

    def predictive(self, new, noisy=True):
        """The centre and the scale matrix of the joint Student t, or Normal if σ² is given."""
        cross, own = self.moments(new, noisy)
        u = design(new) - cross @ self.precision @ self.d
        left = own - cross @ self.precision @ cross.T + u @ np.linalg.solve(self.information, u.T)
        centre = design(new) @ self.beta + cross @ self.precision @ self.residual
        return centre, left * (self.sigma2 or self.square / self.dof)

    def student(self, new, noisy=True):
        centre, scale = self.predictive(new, noisy)
        return stats.t(np.inf if self.sigma2 else self.dof, centre, np.sqrt(scale.diagonal()))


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
