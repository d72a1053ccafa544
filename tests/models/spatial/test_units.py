"""Predictions in the units that were measured."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import gibbsmith as gs
from tests.models.spatial import dense

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

DATA = dense.simulated(slope=0.2).eval("z = abs(z - 4)")
NEW = dense.new_rows(DATA)
LAW = dense.Given(DATA, 2.5, 0.2, 0.5).student(NEW)

BACK = {
    "log(m)": np.exp,
    "np.log10(m)": lambda z: 10**z,
    "log(m, 2)": np.exp2,
    "log1p(m)": np.expm1,
    "I(log(m + 3))": lambda z: np.exp(z) - 3,
    "sqrt(m)": lambda z: np.maximum(z, 0) ** 2,
    "sqrt(0.5 + m)": lambda z: np.maximum(z, 0) ** 2 - 0.5,
    "m": lambda z: z,
}


def fitted(response, back=np.exp):
    grids = {"nu": 2.5, "ranges": [0.2], "nuggets": [0.5], "time": "t"}
    model = gs.SpatialGP(DATA.assign(m=back(DATA["z"])), f"{response} ~ x + t", ("x", "y"), **grids)
    return model, dense.fit(model, draws=5, chains=1)


@pytest.mark.parametrize("response", BACK)
def test_bounds_threshold_and_draws_are_in_the_measured_units(response):
    back = BACK[response]
    (model, idata), options = fitted(response, back), {"draws": 4, "random_seed": 1}
    found = model.predict(idata, NEW, back_transform=True, threshold=back(1.5), **options)
    for name, share in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        np.testing.assert_allclose(found[name], back(LAW.ppf(share)), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(found["exceedance"], LAW.sf(1.5), atol=1e-8)
    assert found.attrs["threshold"] == back(1.5)
    plain = model.predict(idata, NEW, **options)["draws"]
    np.testing.assert_allclose(found["draws"], back(plain.to_numpy()))


@pytest.mark.parametrize("response", ["sqrt(m)", "sqrt(0.5 + m)", "log(m)", "np.log10(m)"])
def test_the_mean_and_sd_are_those_of_the_transformed_distribution(response):
    back, rooted = BACK[response], "sqrt" in response
    model, idata = fitted(response, back)
    found = model.predict(idata, NEW, back_transform=True)
    law = LAW if rooted else stats.norm(LAW.mean(), LAW.std())
    mean, square = (
        integrate.quad_vec(lambda z, p=p: back(z) ** p * law.pdf(z), -60, 60, points=[0, 2])[0]
        for p in (1, 2)
    )
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-6)
    np.testing.assert_allclose(found["sd"], np.sqrt(square - mean**2), rtol=1e-5)
    assert ("lognormal" in found.attrs.get("moments", "")) != rooted


def test_maps_and_imputed_values_are_transformed_alike():
    model, idata = fitted("log(m)")
    options = {"back_transform": True, "threshold": 4}
    maps = model.predict_map(idata, ([0.1, 0.5], [0.2, 0.5]), times=2, **options)
    point = model.predict(idata, NEW[:1], **options)
    for name in point:
        assert maps[name].sel(x=0.5, y=0.5).item() == pytest.approx(point[name].item())
    assert "log" not in model.plot_map(maps).child_axes[0].get_ylabel()
    gaps = DATA[DATA["z"].isna()]
    xr.testing.assert_allclose(
        model.impute(idata, **options), model.predict(idata, gaps, **options)
    )


@pytest.mark.parametrize("response", ["I(1 / m)", "I(2 * log(m))", "log(m, 0.5)"])
def test_another_transform_is_refused(response):
    model, idata = fitted(response)
    with pytest.raises(gs.InputError, match=r"back_transform undoes.*draws="):
        model.predict(idata, NEW, back_transform=True)


def test_a_threshold_that_no_value_can_be_below_is_refused():
    model, idata = fitted("log(m)")
    with pytest.raises(gs.InputError, match="units of m, which this model keeps above 0"):
        model.predict(idata, NEW, back_transform=True, threshold=0)
