import copy
import pickle
from dataclasses import fields

import pytest

from tvchol import Model, TvcholError


@pytest.mark.parametrize("name", [setting.name for setting in fields(Model)])
@pytest.mark.parametrize("value", ["nonsense", float("nan"), (1, 2, 3), (1, -1)])
def test_every_field_is_validated(name, value):
    with pytest.raises(ValueError, match=name) as caught:
        Model(**{name: value})
    assert isinstance(caught.value, TvcholError)


@pytest.mark.parametrize(
    "setting", [{"spike_ratio": 0}, {"spike_ratio": 1.5}, {"inverse_gamma_shape": 1}, {"max_regressors": -1}]
)
def test_limits(setting):
    with pytest.raises(TvcholError, match=next(iter(setting))):
        Model(**setting)


@pytest.mark.parametrize(
    ("example", "published"),
    [
        (1, (0.005, 5, (51, 5), (1e-4, 1e-4))),
        (2, (0.005, 25, (50, 1.5), (5, 1.5))),
        ("inflation", (0.05, 50, (50, 0.05), (31, 4.22))),
    ],
)
def test_the_papers_settings(example, published):
    model = Model.paper("laplace", example=example)
    assert (model.spike_ratio, model.inverse_gamma_shape, model.scale_prior, model.variance_prior) == published
    assert (model.prior, model.volatility, model.errors, model.max_regressors) == (
        "laplace",
        "constant",
        "normal",
        None,
    )
    assert not (model.level or model.common_scale or model.standardize)


def test_repr_is_a_call_that_makes_an_equal_model():
    model = Model.paper("ssvs", 2, persistence_prior=[10, 2])
    assert eval(repr(model)) == model
    assert repr(Model()) == "Model()"
    assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model) == model
