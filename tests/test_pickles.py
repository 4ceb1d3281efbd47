"""Estimators stored by any release load, predict and resume as they did."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from stored_models import FOLDER, MODELS, output

from skkaczmarz import __version__
from skkaczmarz._solvers.stream.state import FORMAT, Stream

STORED = [
    (version, name)
    for name, case in MODELS.items()
    for version in range(case.since, FORMAT + 1)
]

# These were fitted under other priors or random numbers than today's. They still
# predict what they did, and their refit is compared with that of a new model.
SUPERSEDED = {(2, "bayesian"), (3, "bayesian"), (3, "bayesian_forced")}

# The latest format that each version may store. A released entry never changes, so a
# new format needs a new version.
FORMAT_OF_VERSION = {"0.1": 3, "0.4": 4}


class PublicNamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "skkaczmarz" or module.partition(".")[0] == "numpy"
        return super().find_class(module, name)


def load(version, name):
    return pickle.loads((FOLDER / str(version) / f"{name}.pickle").read_bytes())


def state_keys(model):
    return {*vars(model), *getattr(model, "_stream", ())} - set(model.get_params())


def test_the_version_rises_with_the_stored_format():
    major, minor, *_ = __version__.split(".")
    assert FORMAT_OF_VERSION[f"{major}.{minor}"] >= FORMAT


def test_every_stored_model_is_tested():
    found = {(int(path.parent.name), path.stem) for path in FOLDER.glob("*/*.pickle")}
    assert found == set(STORED)


@pytest.mark.parametrize(("version", "name"), STORED)
def test_stored_model_predicts_and_resumes(version, name):
    model = load(version, name)
    assert repr(clone(model)) == repr(model)
    assert model.get_params().keys() == MODELS[name].estimator.get_params().keys()
    with np.load(FOLDER / str(version) / "predictions.npz") as expected:
        now, resumed = expected[name]
    case = MODELS[name]
    if (version, name) in SUPERSEDED:
        resumed = case.predictions(case.fitted())[1]
    assert_allclose(case.predictions(model), [now, resumed], rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_new_pickle_has_the_current_format_and_no_private_class(name):
    model, (X, _) = MODELS[name].fitted(), MODELS[name].chunk(seed=2)
    assert state_keys(model) == state_keys(load(FORMAT, name))
    loaded = PublicNamesOnly(io.BytesIO(pickle.dumps(model))).load()
    assert_allclose(output(loaded, X), output(model, X))


@pytest.mark.parametrize("name", [n for n in MODELS if n.endswith("stream")])
def test_a_resumed_stream_is_stored_in_the_current_format(name):
    case = MODELS[name]
    stream = load(case.since, name).partial_fit(*case.chunk(seed=1))._stream
    assert stream["format"] == FORMAT
    assert stream.keys() <= Stream.__annotations__.keys()


@pytest.mark.parametrize(
    ("version", "name"), [s for s in STORED if s[0] < 4 and "sparse" in s[1]]
)
def test_an_older_model_claims_no_proof(version, name):
    model, new = load(version, name), MODELS[name].fitted()
    assert np.shape(model.optimal_) == np.shape(new.optimal_)
    assert not np.any(model.optimal_)
