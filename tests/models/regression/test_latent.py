"""The latent sampler: against dense computations, through the harness, and beside NUTS."""

import inspect
import itertools
import sys
import textwrap

import numpy as np
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core.results import chains_of
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.latent import hamiltonian
from gibbsmith.custom_steps.kernels.latent.gaussian import Conditional
from gibbsmith.custom_steps.kernels.latent.proposal import Mixture, Proposal
from gibbsmith.models.regression import engines
from gibbsmith.models.regression.latent import LatentSweeper
from gibbsmith.models.regression.latent_density import LatentDensity
from gibbsmith.models.shared.structured.areas import Areas
from gibbsmith.models.shared.structured.serial import Serial
from tests.models.regression.families import ORACLES, Oracle
from tests.models.regression.structured import NEIGHBOURS, ar1, bym2, icar, panel
from tests.support import SLOW, assert_agree, assert_matches, before_a_release, checked_steps

pytestmark = pytest.mark.slow

FIT = {"random_seed": 1, "cores": 1, "progressbar": False}
DATA = panel()
PRIORS = {"beta_mean": 0.0, "beta_sd": 1.0, "sd_scale": 1.0, "sd_df": np.inf}
SIGMA = {"sigma_scale": 1.0, "sigma_df": np.inf}


def middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def assert_dense(idata, x, covariance, grids, log_prior, rows=DATA):
    """The parameters on a grid, and β, match Normal errors with everything else integrated out."""
    points, logs, means = np.array(list(itertools.product(*grids.values()))), [], []
    for point in points:
        total = x @ x.T + covariance(*point)
        solved = np.linalg.solve(total, rows["y"])
        logs.append(log_prior(*point) - 0.5 * (solved @ rows["y"] + np.linalg.slogdet(total)[1]))
        means.append(x.T @ solved)
    weights = special.softmax(logs)
    assert_matches(chains_of(idata, "beta"), weights @ means)
    for draws, values in zip(grids, points.T, strict=True):
        for power in (1, 2):
            assert_matches(draws(idata) ** power, weights @ values**power)


def last_of(name):
    return lambda idata: np.atleast_3d(chains_of(idata, name))[..., -1]


SDS, ONES = middles(0, 3.2, 32), np.ones(len(DATA))
TERMS = {
    "ar1(t | id)": (lambda rho: ar1(DATA["t"], DATA["id"], rho), middles(-1, 1, 30)),
    "ar1(u | id)": (lambda rho: ar1(DATA["u"], DATA["id"], rho), middles(0, 1, 30)),
    "ar1(t)": (lambda rho: ar1(DATA["t"], ONES, rho), middles(-1, 1, 30)),
    # Even steps in this angle are even in the share's Beta(½, ½).
    "bym2(area)": (lambda phi: bym2(DATA["area"], phi), np.sin(middles(0, np.pi / 2, 20)) ** 2),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_process_under_normal_errors_matches_a_dense_computation(term):
    (correlation, grid), areas = TERMS[term], {"adjacency": NEIGHBOURS} if "bym2" in term else {}
    model = gs.Regression(DATA, f"y ~ w + {term}", priors=PRIORS | SIGMA, **areas)
    # The prior is uniform on the correlation at the median gap.
    gap = np.quantile(DATA.sort_values("u").groupby("id")["u"].diff().dropna(), 0.5, method="lower")
    power = gap if "(u" in term else 1.0
    known = {value: correlation(value) for value in grid}
    name = "spatial_share" if areas else "autocorrelation"
    assert_dense(
        model.fit(draws=4000, **FIT),
        np.c_[ONES, DATA["w"]],
        lambda sigma, sd, value: sigma**2 * np.eye(ONES.size) + sd**2 * known[value],
        {last_of("sigma"): SDS, last_of("sd"): SDS, last_of(name): grid},
        lambda sigma, sd, value: special.xlogy(power - 1, abs(value)) - (sigma**2 + sd**2) / 2,
    )


def test_a_curve_with_a_group_effect_matches_a_dense_computation():
    model = gs.Regression(DATA, "y ~ s(x, k=8) + (1 | id)", priors=PRIORS | SIGMA)
    basis, same = model._definition.table.rows.basis, ar1(ONES, DATA["id"], 1.0)
    grid = middles(0, 4.4, 33)
    assert_dense(
        model.fit(draws=4000, **FIT),
        np.c_[ONES, DATA["x"]],
        lambda sigma, a, b: sigma**2 * np.eye(ONES.size) + a**2 * same + b**2 * basis @ basis.T,
        {
            last_of("sigma"): SDS[:24],
            lambda i: chains_of(i, "sd")[..., 0]: grid,
            last_of("sd"): grid,
        },
        lambda *sds: -np.sum(np.square(sds)) / 2,
    )


def test_scales_by_level_match_a_dense_computation():
    data = DATA.assign(y=DATA["w"] + np.sin(np.arange(24) ** 2) * (0.4 + DATA["g"]))
    priors = {"beta_mean": 0.0, "beta_sd": 1.0, "sigma_median": 1.0, "log_sigma_sd": 1.0}
    model, logs = gs.Regression(data, "y ~ w", scale_by="g", priors=priors), middles(-2.6, 1.6, 42)
    # Each level's prior is its mass in a cell of the grid, summed over the typical scale and ω.
    centre, omega = middles(-5, 5, 400)[:, None, None], stats.expon(0, 0.5).ppf(middles(0, 1, 200))
    edges = stats.t.cdf((np.linspace(-2.6, 1.6, 43) - centre) / omega[:, None], 2)
    mass = np.einsum("c,coi,coj->ij", stats.norm.pdf(centre.ravel()), *[np.diff(edges)] * 2)
    assert_dense(
        model.fit(draws=4000, **FIT),
        np.c_[ONES, data["w"]],
        lambda *pair: np.diag(np.exp(2 * np.array(pair))[data["g"]]),
        {lambda i: np.log(chains_of(i, "sigma")[..., 0]): logs,
         lambda i: np.log(chains_of(i, "sigma")[..., 1]): logs},
        lambda *pair: np.log(mass[tuple(logs.searchsorted(pair))]),
        data,
    )  # fmt: skip


# The harness.

EVERY = "y ~ s(x, k=5) + ar1(t | id) + bym2(area) + (w | id) + offset(I(w / 5))"
SMALL = panel(15)


def _measurements(rng, eta, p):
    return {"y": eta + p["sigma"] * rng.normal(size=eta.size) / np.sqrt(p.get("lam", 1))}


def _of_measurements(d, eta, p):
    return stats.norm.logpdf(d["y"], eta, p["sigma"] / np.sqrt(p.get("lam", 1)))


KINDS = ORACLES | {"normal": Oracle({}, {"sigma": 1.0}, _measurements, _of_measurements)}
KINDS["student"] = KINDS["normal"]._replace(options={"family": "student", "nu": "estimate"})
for name in ("normal", "student", "censored"):
    KINDS[f"{name}, scale_by"] = KINDS[name]._replace(
        options=KINDS[name].options | {"scale_by": "g"}
    )

#: For each own parameter, the constants of its prior, and a draw from that.
OWN = {
    "shape": ({"log_shape_mean": 1.0, "log_shape_sd": 0.5}, lambda rng: rng.lognormal(1, 0.5)),
    "zero_share": ({"zero_a": 2.0, "zero_b": 5.0}, lambda rng: rng.beta(2, 5)),
    "sigma": (SIGMA, lambda rng: abs(rng.normal())),
    "nu": ({"nu_shape": 6.0, "nu_rate": 1.0}, lambda rng: rng.gamma(6.0)),
    "gaps": ({"gap_df": np.inf, "gap_scale": 1.5}, lambda rng: 1.5 * abs(rng.normal(size=2))),
    "sigma_typical": ({"sigma_median": 0.7, "log_sigma_sd": 0.5},
                      lambda rng: 0.7 * rng.lognormal(0, 0.5)),
    "omega": ({"omega_mean": 0.3}, lambda rng: rng.exponential(0.3)),
}  # fmt: skip


def small_model(name, formula=EVERY):
    kind = KINDS[name]
    data = SMALL.assign(**kind.draw(np.random.default_rng(3), SMALL["y"].to_numpy() - 1, kind.own))
    options = kind.options | ({"adjacency": NEIGHBOURS} if "bym2" in formula else {})
    own = gs.Regression(data, formula, **options)._definition.reparam.free
    priors = {"fit_mean": 0.2, "fit_sd": 0.5, "sd_scale": 0.5, "sd_df": np.inf}
    priors |= {key: value for parameter in own for key, value in OWN[parameter][0].items()}
    return gs.Regression(data, formula, priors=priors, **options)


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW) for name in KINDS])
def test_the_step_has_the_ratios_of_the_declared_model(name):
    checked_steps(small_model(name), tolerance=1e-6, points=3)


@pytest.mark.both_stacks
@pytest.mark.parametrize("term", ["ar1(u)", "s(x, by=g, period=4, k=4)", "bym2(area)"])
def test_a_term_alone_has_them_too_and_runs_under_nuts(term):
    checked_steps(model := small_model("normal", f"y ~ {term}"), points=3)
    declared = model.pymc_model("nuts")
    assert np.isfinite(declared.compile_dlogp()(declared.initial_point())).all()


def check_joint(name, plant=lambda: None):
    """The generative model, from its equations. The surrogate is that of some other data."""
    definition, kind = small_model(name)._definition, KINDS[name]
    table, reparam, scales = definition.table, definition.reparam, definition.table.scales
    sweeper, hyper, design = (
        engines.prepare(table, reparam).sweeper,
        reparam.hyper,
        reparam.design(table),
    )
    density, family, origin = sweeper.density, table.family, reparam.origin(table)
    nodes, area = SMALL.sort_values(["id", "t"]), SMALL["area"].to_numpy()
    node, component = nodes.index.get_indexer(SMALL.index), np.array([0, 0, 0, 0, 0, 1, 1, 1, 2])
    centre = np.eye(9) - (component == component[:, None]) / np.array([5] * 5 + [3] * 3 + [np.inf])
    spatial = np.linalg.cholesky(icar() + np.eye(9) - centre)
    plant()

    def prior(rng):
        p = {"coef": rng.normal(hyper.mean, hyper.precision**-0.5), "raw": rng.normal(size=6)}
        p |= {"spread": 0.5 * abs(rng.normal(size=2)), "partial": rng.random(1)}
        p |= {"term_sd": 0.5 * abs(rng.normal(size=3)), "dependence": rng.beta([1, 0.5], [1, 0.5])}
        serial = np.linalg.cholesky(ar1(nodes["t"], nodes["id"], 2 * p["dependence"][0] - 1))
        curve, time, own, near = (rng.normal(size=size) for size in (3, 15, 9, 9))
        p["term_raw"] = np.r_[curve, serial @ time, own, spatial @ near]
        p |= {key: OWN[key][1](rng) for key in reparam.free}
        if "lam" in sweeper.names:
            p["lam"] = rng.gamma(p["nu"] / 2, 2 / p["nu"], 15)
        if scales:
            p["sigma"] = p["sigma_typical"] * np.exp(
                (p["omega"] * rng.standard_t(2, 2)).clip(-99, 99)
            )
            if ((p["sigma"] < scales.lowest) | (p["sigma"] > scales.highest)).any():
                return prior(rng)
        return p

    def given(p):
        (curve, time, own, near), sd = np.split(p["term_raw"], [3, 18, 27]), p["term_sd"]
        (first, second), rho, phi = (
            np.split(p["raw"], 2),
            2 * p["partial"][0] - 1,
            p["dependence"][1],
        )
        effects = p["spread"][:, None] * [first, rho * first + np.sqrt(1 - rho**2) * second]
        eta = origin + p["coef"] @ design.x + np.sum(design.z * effects[:, SMALL["id"]], axis=0)
        eta += sd[0] * table.rows.basis @ curve + sd[1] * time[node]
        eta += sd[2] * (np.sqrt(1 - phi) * own + np.sqrt(phi) * centre @ near)[area]
        p = p | ({"sigma": p["sigma"][SMALL["g"]]} if scales else {})
        return eta, p | ({"cutpoints": family.cutpoints(p["gaps"])} if "gaps" in p else {})

    def statistics(p, data):
        named = {f"{k}{j}": v for k in p for j, v in enumerate(np.ravel(p[k])[:3])}
        named |= {f"part{k}": z @ z for k, z in enumerate(np.split(p["term_raw"], [3, 18, 27]))}
        return named | {"log_likelihood": kind.density(data, *given(p)).sum()}

    def update(p, data, rng):
        side = 1.0 * (data.get("side") == "right") - (data.get("side") == "left") + np.zeros(15)
        density.response = density.response._replace(y=1.0 * data["y"], side=side)
        density._likelihood = family.likelihood(density.response)
        if density.exact:
            density._hold(density.response.y, density.base.rows)
        return {key: draws[-1] for key, draws in sweeper.advance(p, 1, 2, rng).items()}

    harness.check_joint(prior, lambda p, rng: kind.draw(rng, *given(p)), update, statistics)


def cases(names, *in_ci):
    return [*in_ci, *before_a_release(*(name for name in names if name not in in_ci))]


@pytest.mark.parametrize(
    "name",
    cases(KINDS, "student, scale_by", "negative-binomial-zeros", "ordinal", "censored, scale_by"),
)
def test_the_sweep_preserves_the_joint_distribution(name):
    check_joint(name)


def spoil(monkeypatch, owner, name, right, wrong):
    """Replace a part of the source of a function of a class or of a module."""
    function = getattr(owner, name)
    source, found = textwrap.dedent(inspect.getsource(function)), {}
    assert source.count(right) == 1, right
    exec(source.replace(right, wrong), dict(vars(sys.modules[function.__module__])), found)
    monkeypatch.setattr(owner, name, found[name])


#: A kind of response, a function, a part of its source, and that part with a slip.
FAULTS = {
    "marginal": ("normal", Conditional, "__init__", "prior.log_det - left", "-left"),
    "mixture": ("normal", Mixture, "propose", "math.log(terms.sum()", "0 * math.log(terms.sum()"),
    "Jacobian": ("normal", Proposal, "_log_slope", "np.log(", "0 * np.log("),
    "shear": ("normal", Proposal, "propose", "logs), -1)", "logs), 0)"),
    "transport": ("poisson", LatentSweeper, "_move_theta", "if fit else", "if False else"),
    "trajectory": ("poisson", hamiltonian, "trajectory", "epsilon + math", "0.8 * epsilon + math"),
    "expansion": ("yes-no", LatentSweeper, "_expand", "+ self._zero.size *", "- self._zero.size *"),
    "own": ("poisson-zeros", LatentSweeper, "_move_own", "new.density - at.density +", ""),
    "scales": ("student, scale_by", LatentSweeper, "_draw_errors", "*= lam", "*= 2"),
    "ar1": ("normal", Serial, "precision", "inverse[:-1] +=", "inverse[:-1] += 3 *"),
    "bym2": ("normal", Areas, "precision", "- len(self.sums)", ""),
}  # fmt: skip


@pytest.mark.parametrize("fault", cases(FAULTS, "transport", "bym2"))
def test_a_fault_in_any_move_or_term_is_caught(fault, monkeypatch):
    name, *change = FAULTS[fault]
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint(name, lambda: spoil(monkeypatch, *change))


def test_a_fault_in_the_density_is_caught_against_the_declared_model(monkeypatch):
    model = small_model("normal, scale_by")
    (step,) = model.steps(model.pymc_model())
    for change in (
        (LatentDensity, "log_prior", "sigma.size * np.log(omega)", "0"),
        (Serial, "precision", "np.log(inverse)", "1.001 * np.log(inverse)"),
        FAULTS["bym2"][1:],
    ):
        with monkeypatch.context() as patch:
            spoil(patch, *change)
            with pytest.raises(AssertionError, match="cannot update"):
                harness.check_conditional(step, points=3)


@pytest.mark.parametrize(
    "terms",
    cases(["s(x, by=g, k=6)", "ar1(t)", "bym2(area)"], "s(x, k=6) + ar1(u | id) + bym2(area)"),
)
def test_counts_agree_with_nuts(terms):
    data, areas = panel(60), {"adjacency": NEIGHBOURS} if "bym2" in terms else {}
    data["y"] = np.random.default_rng(1).poisson(np.exp(data["y"] / 2))
    priors = {"sd_scale": 0.7, "sd_df": np.inf}
    model = gs.Regression(data, f"y ~ w + {terms}", family="poisson", priors=priors, **areas)
    ours, nuts = model.fit(**FIT), model.fit("nuts", chains=2, target_accept=0.97, **FIT)
    for name in ours["posterior"].data_vars:
        assert_agree(chains_of(ours, name), chains_of(nuts, name))
    for term in model._definition.table.structured.processes:
        found = (model.effects(fit, term.term.text) for fit in (ours, nuts))
        assert (abs(next(found)["mean"] - (last := next(found))["mean"]) < 0.25 * last["sd"]).all()
