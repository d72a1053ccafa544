import numpy as np
import pytest

import gibbsmith as gs

Y = [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ([3.0], "at least 2"),
        ([], "at least 2"),
        ([2, 2, 2], "constant"),
        ([1, np.nan, 2], "missing in 1 row: 1"),
        ([1, None, 2], "missing"),
        (np.ma.masked_array([1, 2, 3], [0, 1, 0]), "missing"),
        ([1, np.inf], "infinite in row 1"),
        ([1, "two"], "row 1 is 'two'"),
        (np.ones((4, 2, 2)), "one column"),
        ([1e200, -1e200], "Change its unit"),
    ],
)
def test_bad_data_is_refused_with_its_cause(y, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.DPMixture(y)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"alpha": 0}, "above zero"),
        ({"alpha": "estimated"}, "Did you mean 'estimate'"),
        ({"kernel": "location_scale"}, "Did you mean 'location-scale'"),
        ({"truncation": 1}, "at least 2"),
        ({"truncation": 10**6}, "at most"),
        ({"kernel": "location", "priors": {"kappa": 1.0}}, "does not use"),
        ({"kernel": "location-scale", "priors": {"sd": 1.0}}, "does not use"),
        ({"priors": "papers"}, "Did you mean 'paper'"),
        ({"priors": {"alpha_rate": 1.0}}, "does not use"),
        ({"priors": {"sd": -1}}, "above zero"),
        ({"priors": {"precision_shap": 1}}, "precision_shape"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(settings, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.DPMixture(Y, **settings)


def test_the_papers_priors_on_standardised_data(galaxies):
    expected = {"mean": 0, "sd": (7 / 8) ** 0.5, "precision_shape": 1.5, "precision_rate": 1 / 16}
    assert galaxies._definition.arguments()[1]["priors"] == pytest.approx(expected)


def test_the_papers_kernel_comes_with_its_priors_or_with_an_sd():
    def settings(**given):
        return gs.DPMixture(Y, **given)._definition.arguments()[1]

    paper = settings(priors="paper")
    assert (paper["kernel"], paper["alpha"]) == ("location", 1)
    assert settings(kernel="location") == settings(priors={"sd": paper["priors"]["sd"]}) == paper
    assert settings() == settings(kernel="location-scale")
    assert list(settings()["priors"]) == ["mean"]
    assert settings(kernel="location-scale", priors="paper")["priors"]["kappa"] == 0.01
    with pytest.raises(gs.InputError, match="for one column"):
        gs.DPMixture(gs.data.load("iris").iloc[:, :2], priors="paper")


def test_a_model_keeps_its_own_copy_of_the_data():
    y = np.array(Y)
    model = gs.DPMixture(y)
    y[0] = 100
    assert model._definition.observed.values.values.tolist() == Y
