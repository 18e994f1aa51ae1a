import pickle
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import skf
from tests.skf.cases import CYCLE, slow

PRIOR = skf.ConjugatePrior(0, 0.1, 2, 2)
MODEL = skf.Model(skf.Exponential(3), 0.2, PRIOR)
MODELS = [
    [MODEL],
    slow([skf.Model(skf.Matern52(np.float32(3.1)), 0.2, skf.ObjectivePrior(1, "skfcpd"))]),
    slow([MODEL, skf.Model(skf.Drifting(2, 0.1), 1, PRIOR)]),
]
OPTIONS = [{}, {"truncate": True}, {"candidates": 6, "window": 2.0}]


def feed(d, seed, n=60):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, d)) + 4 * (np.arange(n) % 40 >= 20)[:, None]
    y[rng.random((n, d)) < 0.1] = np.nan
    return y, np.cumsum(rng.choice([0, 1, 1, 2.5], n)), rng.uniform(0, 0.05, n)


@pytest.mark.parametrize("models", MODELS)
@given(st.sampled_from(OPTIONS), st.integers(0, 60), st.booleans())
def test_detector_restored_at_any_point_agrees_with_detect(models, options, stop, pickled):
    y, t, hazard = feed(len(models), seed=stop)
    rows = list(zip(y, t, hazard, strict=True))
    detector = skf.Detector(models, **options)
    steps = [detector.update(*row) for row in rows[:stop]]
    restored = (
        pickle.loads(pickle.dumps(detector)) if pickled else detector.restore(detector.save())
    )
    steps += [restored.update(*row) for row in rows[stop:]]
    for row in rows[stop:]:
        detector.update(*row)

    result = skf.detect(y, t, models, hazard, **options)
    last_change, is_new, probability = np.transpose(steps)
    assert_array_equal(last_change, result.last_change)
    assert_array_equal(is_new, (last_change > 0) & (np.diff(last_change, prepend=0) != 0))
    assert_array_equal(probability, result.probability)
    assert_array_equal(restored.posterior(), result.posterior(-1))
    assert restored.save() == detector.save()


def test_long_series_is_the_same_in_chunks_as_point_by_point():
    y, t, _ = feed(1, seed=0, n=9000)
    detector = skf.Detector(MODEL, candidates=16)
    steps = [detector.update(*row).probability for row in zip(y[:, 0], t, strict=True)]
    assert_array_equal(steps, skf.detect(y, t, MODEL, candidates=16).probability)


def test_bounded_state_does_not_grow():
    detector, sizes = skf.Detector(MODEL, candidates=16), set()
    for k, y in enumerate(np.random.default_rng(0).normal(size=20_000)):
        detector.update(y)
        if k % 1000 == 999:
            sizes.add((len(detector.save()), detector._search.table.nbytes))
    assert len(sizes) == 1


@pytest.mark.slow
def test_change_is_still_found_after_a_million_points():
    y = np.random.default_rng(0).normal(size=1_000_020)
    y[1_000_000:] += 6
    result = skf.detect(y, model=skf.fit(y[:2000]), hazard=1e-4, candidates=16)
    assert result.segmentation == [1_000_000]


def test_dates_are_accepted_one_at_a_time():
    y, dates = [0.0, 1.0, 5.0], np.array(["2021-01-01", "2021-01-03", "2021-01-09"], "M8[D]")
    detector = skf.Detector(MODEL)
    steps = [detector.update(*row).probability for row in zip(y, dates, strict=True)]
    assert_array_equal(steps, skf.detect(y, [0, 2, 8], MODEL).probability)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.inf, 6), r"y\[2\] is inf"),
        (([1, 2], 6), r"y\[2\] must hold 1 values"),
        ((1, 4), r"t\[2\] is 4.0: times must not go backwards"),
        ((1, np.nan), r"t\[2\] is nan"),
        ((1, 6, 1.5), r"hazard\[2\] is 1.5"),
    ],
)
def test_bad_update_is_named_and_changes_nothing(arguments, message):
    detector = skf.Detector(MODEL)
    detector.update(0, 4)
    detector.update(0, 5)
    before = detector.save()
    with pytest.raises(ValueError, match=message):
        detector.update(*arguments)
    assert detector.save() == before


@pytest.mark.slow
def test_dynamic_linear_model_is_restored_with_its_model():
    model = skf.Model(CYCLE, 0.2, PRIOR)
    detector = skf.Detector(model)
    detector.update(1.0)
    saved = detector.save()
    assert skf.Detector.restore(saved, model).update(2.0) == detector.update(2.0)
    with pytest.raises(ValueError, match="pass the model"):
        skf.Detector.restore(saved)
    with pytest.raises(ValueError, match="different model"):
        skf.Detector.restore(saved, MODEL)


def test_foreign_damaged_and_newer_saves_are_refused():
    saved = skf.Detector(MODEL).save()
    newer = saved[:-4].replace(b'"version": 2', b'"version": 3')
    for data, message in [
        (b"", "not a saved Detector"),
        (saved[:-8], "damaged"),
        (newer + zlib.crc32(newer).to_bytes(4, "little"), "format 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            skf.Detector.restore(data)
