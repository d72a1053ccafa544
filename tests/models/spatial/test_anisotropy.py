import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

import gibbsmith as gs
from gibbsmith.custom_steps.kernels.spatial.correlation import from_stretch, to_stretch
from tests.models.spatial import dense
from tests.support import assert_matches, report_of

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")


def field(angle, ratio, sites=250):
    """It reaches `ratio` times further at `angle` degrees clockwise from the y axis."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"])
    turn = np.radians(angle)
    along, across = (
        data.to_numpy() @ [[np.sin(turn), np.cos(turn)], [np.cos(turn), -np.sin(turn)]]
    ).T
    distance = np.hypot((along - along[:, None]) / ratio, across - across[:, None])
    v = dense.matern(distance, 0.04, 1.5) + 0.02 * np.eye(sites)
    return data.assign(z=np.linalg.cholesky(v) @ rng.normal(size=sites))


def assert_covers(idata, angle, ratio):
    posterior = idata["posterior"]
    low, high = np.quantile(posterior["angle"], [0.001, 0.999])
    assert (angle - low) % 180 < high - low < 40
    assert np.quantile(posterior["ratio"], 0.001) < ratio < np.quantile(posterior["ratio"], 0.999)
    assert posterior["ratio"].min() > 1.5


def test_angles_and_ratios_survive_the_round_trip():
    angles, ratios = np.array([0.0, 30, 90, 135, 179]), np.array([1.1, 2, 3, 10, 1.5])
    np.testing.assert_allclose(from_stretch(*to_stretch(angles, ratios)), [angles, ratios])


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(
    ("angle", "neighbors"), [pytest.param(60, None, marks=pytest.mark.slow), (179, 10)]
)
def test_the_intervals_cover_the_true_angle_and_ratio(angle, neighbors):
    data = field(angle, 4)
    model = gs.SpatialGP(data, "z ~ 1", ["x", "y"], nu=1.5, anisotropy=True, neighbors=neighbors)
    idata = dense.fit(model, draws=200)
    assert_covers(idata, angle, 4)
    assert "times as far" in repr(report_of(model, idata))


@pytest.mark.slow
def test_on_the_sphere_the_angle_is_a_compass_bearing_and_the_ratio_one_of_kilometres():
    data = field(120, 4)
    data = data.assign(
        lat=60 + data["y"], lon=(179 + data["x"] / special.cosdg(60.5) + 180) % 360 - 180
    )
    options = {"nu": 1.5, "anisotropy": True, "lonlat": True, "neighbors": 10}
    assert_covers(dense.fit(gs.SpatialGP(data, "z ~ 1", ["lat", "lon"], **options)), 120, 4)


@pytest.mark.slow
def test_the_posterior_of_the_anisotropy_is_that_of_a_quadrature():
    data = dense.simulated(sites=12, times=(1, 2), missing=2)
    axis = np.linspace(-4.2, 4.2, 29)
    plus, cross = (part.ravel() for part in np.meshgrid(axis, axis))
    logs = [
        dense.Given(data, 2.5, 0.2, 0.5, 0, 0, 0, a, b).log_evidence - (a**2 + b**2) / 2
        for a, b in zip(plus, cross, strict=True)
    ]
    model = dense.small(data, ranges=[0.2], nuggets=[0.5], anisotropy=True)
    posterior, weights = dense.fit(model, draws=600)["posterior"], special.softmax(logs)
    size, double = np.log(posterior["ratio"]), np.radians(2 * posterior["angle"])
    assert_matches(size * np.cos(double), weights @ plus)
    assert_matches(size * np.sin(double), weights @ cross)
    assert_matches(size**2, weights @ (plus**2 + cross**2))


def test_the_directional_variogram_is_that_of_a_loop_over_pairs():
    data = field(45, 4, sites=120)
    model = gs.SpatialGP(data, "z ~ 1", ["x", "y"])
    found = model.variogram(bins=4, max_distance=0.2, directions=4)
    assert list(found["direction"]) == [0, 45, 90, 135]
    total, pairs = np.zeros((2, 4, 4))
    rows = data.to_numpy()
    for k, first in enumerate(rows):
        for dx, dy, dz in rows[:k] - first:
            if (distance := np.hypot(dx, dy)) < 0.2:
                cell = round(np.degrees(np.arctan2(dx, dy)) / 45) % 4, int(distance / 0.05)
                total[cell] += dz**2 / 2
                pairs[cell] += 1
    np.testing.assert_array_equal(found["directional_pairs"], pairs)
    np.testing.assert_allclose(found["directional"], total / pairs)
    assert found["directional"].sum("distance").idxmin() == 45
    ax = model.plot_variogram(directions=[45, 135], ax=Figure().subplots())
    assert {"45°", "135°"} <= {text.get_text() for text in ax.get_legend().get_texts()}


@pytest.mark.parametrize("directions", [1, 100, [0, 180], [], [np.nan], "north"])
def test_directions_that_make_no_sense_are_refused(directions):
    with pytest.raises(gs.InputError, match="directions"):
        dense.small(dense.simulated()).variogram(directions=directions)
