"""The pickles that release 0.1 made of `skf`'s classes."""

import dataclasses
import json
import pickle
import zipfile

import numpy as np
import pytest

import skf
from tests.released.record_first_pickles import ARCHIVE, SERIES, use

with zipfile.ZipFile(ARCHIVE) as archive:
    FILES = {name: archive.read(name) for name in archive.namelist()}
NAMES = [name.removesuffix(".pickle") for name in FILES if name.endswith(".pickle")]


def unpickle(name):
    return pickle.loads(FILES[f"{name}.pickle"])


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_pickle_gives_the_results_that_it_gave_in_its_release(name):
    expected = json.loads(FILES[f"{name}.json"])
    for instance in (unpickle(name), pickle.loads(pickle.dumps(unpickle(name)))):
        assert type(instance).__name__ == name.partition("-")[0]
        assert repr(instance)
        np.testing.assert_allclose(use(instance), expected, rtol=1e-6, atol=1e-12)


def test_fields_that_came_later_say_that_there_are_no_outliers():
    assert unpickle("Result").outliers == []
    assert dataclasses.asdict(unpickle("Steps"))["outlier_probability"].tolist() == [0] * len(
        SERIES
    )
    model = unpickle("Model")
    assert model == skf.Model(model.kernel, model.nugget, model.prior)
