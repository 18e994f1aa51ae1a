"""Record the pickles of release 0.1, which its archive lacks, and the results that they gave.

With a checkout of 80f4eb6 in OLD, run this from the root of the present one:

    PYTHONPATH=OLD python tests/released/record_first_pickles.py

Never remake the recording.
"""

import dataclasses
import json
import pickle
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

import skf

ARCHIVE = Path(__file__).with_name("80f4eb6-pickles.zip")
SERIES = np.sin(np.arange(40.0)) / 4 + 2 * (np.arange(40) >= 23)
TIMES = np.arange(len(SERIES))
SAVED_AFTER = 20
MODEL = skf.Model(skf.Exponential(2), 1, skf.ConjugatePrior(0, 0.1, 2, 0.1))


def public_objects():
    """Return instances of each public class, both fresh and with the caches that use leaves."""
    used_bank = skf.Bank(MODEL, candidates=8)
    steps = run_bank(used_bank)
    result = skf.detect(SERIES, model=MODEL)
    paused = skf.detect(np.c_[SERIES, -SERIES], model=[MODEL, MODEL], candidates=4, window=1)
    paused.posterior(SAVED_AFTER)
    detector = skf.Detector(MODEL, candidates=8)
    cusum = skf.baselines.Cusum(0, 0.25)
    for value in SERIES[:SAVED_AFTER]:
        step = detector.update(value)
        cusum.update(value)
    random_walk = skf.DynamicLinear(
        F=[1], G=partial(np.power, np.ones((1, 1))), W=partial(np.full, (1, 1)), initial=[[1]]
    )
    objects = [
        skf.Bank(MODEL),
        skf.Changes(result.y, result.t, result.last_change, result.segmentation),
        *(steps, result, detector, step, cusum, MODEL, MODEL.prior, skf.ObjectivePrior(2)),
        *(MODEL.kernel, skf.Matern52(3), skf.Drifting(2, 0.1), skf.Independent(), random_walk),
    ]
    return {type(instance).__name__: instance for instance in objects} | {
        "Bank-used": used_bank,
        "Result-paused": paused,
        "Result-chosen": skf.detect(SERIES),
    }


def run_bank(bank):
    return bank.update(np.zeros((1, bank.width)), 0 * TIMES, SERIES, TIMES, 0.01)


def use(instance):
    """Use an instance as a program would, and return the numbers that it gives."""
    match instance:
        case skf.Bank():
            return use(run_bank(instance))
        case skf.Steps():
            return np.r_[instance.last_change, instance.rise_probability, instance.p_value]
        case skf.Result():
            return np.r_[instance.segmentation, instance.probability, instance.posterior(24)]
        case skf.Changes():
            return np.r_[instance.segmentation, instance.changepoints]
        case skf.Detector() | skf.baselines.Cusum():
            return np.ravel([instance.update(value) for value in SERIES[SAVED_AFTER:]])
        case skf.Step():
            return np.array(instance)
        case skf.Model():
            return use(skf.detect(SERIES, model=instance))
        case skf.ConjugatePrior() | skf.ObjectivePrior():
            return use(dataclasses.replace(MODEL, prior=instance))
    return use(dataclasses.replace(MODEL, kernel=instance))


if __name__ == "__main__":
    with zipfile.ZipFile(ARCHIVE, "x", zipfile.ZIP_DEFLATED) as archive:
        objects = public_objects()
        assert objects.keys() >= {n for n in skf.__all__ if isinstance(getattr(skf, n), type)}
        for name, instance in objects.items():
            archive.writestr(f"{name}.pickle", pickle.dumps(instance))
            archive.writestr(f"{name}.json", json.dumps(use(instance).tolist()))
