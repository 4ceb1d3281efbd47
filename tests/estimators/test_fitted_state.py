"""What a fit stores, what the next one removes, and what an old pickle lacks."""

import gc
import inspect
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, noisy_problem
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.preprocessing import StandardScaler

from skkaczmarz import KaczmarzRegressor

X, y = noisy_problem(60, 6)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_attribute_of_a_fit_is_listed_for_the_next_to_remove(kind):
    model = kind(random_state=0).fit(pd.DataFrame(X).add_prefix("x"), y)
    if hasattr(model, "partial_fit"):
        model.partial_fit(pd.DataFrame(X).add_prefix("x"), y)
    assert model._fitted_attributes().keys() == vars(model).keys() - vars(kind()).keys()


def test_a_subclass_keeps_what_it_stored_before_the_fit():
    class Scaled(KaczmarzRegressor):
        def fit(self, X, y):
            self.scaler_ = StandardScaler().fit(X)
            return super().fit(self.scaler_.transform(X), y)

    model = Scaled().fit(X, y).fit(2 * X, y)
    assert_allclose(model.scaler_.scale_, 2 * X.std(axis=0))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_pickle_gets_the_defaults_of_the_parameters_that_it_lacks(kind):
    model = kind(random_state=5).fit(X, y)
    expected = model.get_params()
    for name, parameter in inspect.signature(kind).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name != "random_state":
            delattr(model, name)
    loaded = pickle.loads(pickle.dumps(model))
    assert clone(loaded).get_params() == expected
    assert repr(loaded) == f"{kind.__name__}(random_state=5)"
    assert np.allclose(loaded.fit(X, y).coef_, model.coef_)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_fit_lets_go_of_x_without_the_garbage_collector(kind):
    table = X.copy()
    reference = weakref.ref(table)
    gc.disable()
    try:
        kind(random_state=0).fit(table, y)
        del table
        assert reference() is None
    finally:
        gc.enable()
