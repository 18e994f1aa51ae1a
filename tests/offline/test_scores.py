import numpy as np
import pytest

from clinicwatch.offline.cohort.scores import auroc


def test_auroc_is_the_share_of_pairs_in_order_with_ties_as_half():
    rng = np.random.default_rng(0)
    label = rng.random(500) < 0.2
    score = rng.normal(label).round(1)
    order = np.sign(np.subtract.outer(score[label], score[~label]))
    assert auroc(score, label) == pytest.approx((order.mean() + 1) / 2)
