import json
import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma

from skf._jit import exp, log, squared_gamma_ratio


def map_compiled(function, x):
    return numba.njit(lambda x: [function(value) for value in x])(x)


def test_log_agrees_with_libm():
    x = np.r_[np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001), 1 + 1e-12]
    assert_allclose(map_compiled(log, x), np.log(x), rtol=1e-15)


def test_exp_agrees_with_libm_and_underflows_to_zero():
    x = -np.geomspace(1e-12, 699, 10_001)
    *values, small, nothing = map_compiled(exp, np.r_[x, -1e4, -math.inf])
    assert_allclose(values, np.exp(x), rtol=1e-15)
    assert small == nothing == 0


def test_gamma_ratio_agrees_with_scipy_and_with_its_limit():
    a = np.geomspace(1e-3, 100, 1001)
    *values, far = map_compiled(squared_gamma_ratio, np.r_[a, 1e9])
    assert_allclose(values, (gamma(a + 0.5) / gamma(a)) ** 2, rtol=1e-12)
    assert_allclose(far, 1e9 - 0.25, rtol=1e-14)


@pytest.mark.slow
def test_plain_python_gives_the_same_results():
    code = """if True:
        import numpy as np, skf
        model = skf.Model(skf.Matern52(3), 0.5, skf.ConjugatePrior(0, 0.1, 2, 2), outliers=0.01)
        y, bank = np.random.default_rng(0).normal(np.repeat([0, 5], 10)), skf.Bank(model)
        steps = bank.update(np.zeros((1, bank.width)), [0] * 20, y, range(20), 0.01)
        print(skf.detect(y, model=model).probability.tolist() + steps.rise_probability.tolist())
    """
    command = [sys.executable, "-W", "error", "-c", code]
    compiled, plain = (
        json.loads(subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": off}))
        for off in "01"
    )
    assert_allclose(plain, compiled, rtol=1e-9)
