"""The method by dense matrices, written from the equations and sharing no code with the filter."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp
from scipy.stats import cauchy, multivariate_t
from scipy.stats import t as student

import skf


def covariance(model, t):
    kernel, distance = model.kernel, np.abs(np.subtract.outer(t, t))
    if isinstance(kernel, skf.Exponential):
        R = np.exp(-distance / kernel.range)
    elif isinstance(kernel, skf.Matern52):
        x = np.sqrt(5) * distance / kernel.range
        R = (1 + x + x**2 / 3) * np.exp(-x)
    elif isinstance(kernel, skf.Drifting):
        R = np.exp(-distance / kernel.range) + kernel.slope**2 * np.outer(t - t[0], t - t[0])
    elif isinstance(kernel, skf.Independent):
        R = np.eye(len(t))
    else:
        R = _dynamic_covariance(kernel, t)
    return R + model.nugget * np.eye(len(t))


def _dynamic_covariance(kernel, t):
    F, R, P = np.asarray(kernel.F), np.empty((len(t), len(t))), np.asarray(kernel.initial)
    for i in range(len(t)):
        if i:
            G = np.asarray(kernel.G(t[i] - t[i - 1]))
            P = G @ P @ G.T + kernel.W(t[i] - t[i - 1])
        cross = P
        for j in range(i, len(t)):
            if j > i:
                cross = np.asarray(kernel.G(t[j] - t[j - 1])) @ cross
            R[i, j] = R[j, i] = F @ cross @ F
    return R


class Gls(NamedTuple):
    """A generalised least squares fit of first_point segment's mean."""

    n: int
    precision: float
    mean: float
    residual: float
    log_determinant: float


def gls(model, y, t):
    observed = ~np.isnan(y)
    K, y = covariance(model, t)[np.ix_(observed, observed)], y[observed]
    weights = np.linalg.solve(K, np.ones(len(y)))
    mean = weights @ y / weights.sum()
    residual = (y - mean) @ np.linalg.solve(K, y - mean)
    return Gls(len(y), weights.sum(), mean, residual, np.linalg.slogdet(K)[1])


def objective_likelihood(model, y, t):
    g = gls(model, y, t)
    return -(g.log_determinant + np.log(g.precision) + (g.n - 1) * np.log(g.residual)) / 2


def evidence(model, y, t):
    """Return ln p(y) of first_point segment in first_point dimension."""
    observed, prior = ~np.isnan(y), model.prior
    if model.outliers:
        return logsumexp([score for _, score in outlier_subsets(model, y, t)])
    if not observed.any():
        return 0.0
    if isinstance(prior, skf.ConjugatePrior):
        K = covariance(model, t)[np.ix_(observed, observed)]
        shape = (K + 1 / prior.strength) * prior.scale / prior.shape
        return multivariate_t.logpdf(y[observed] - prior.mean, shape=shape, df=2 * prior.shape)
    # Under the paper's prior, the ratios of its predictive density telescope from the second point.
    first = -np.log(prior.variance * (1 + model.nugget)) / 2
    if observed.sum() == 1:
        return first
    first_point = gls(model, y[: np.flatnonzero(observed)[1]], t[: np.flatnonzero(observed)[1]])
    start = first + (first_point.log_determinant + np.log(first_point.precision)) / 2
    return (
        start + objective_likelihood(model, y, t) + gammaln((observed.sum() - 1) / 2) - gammaln(0.5)
    )


def outlier_subsets(model, y, t):
    """Yield each subset of a segment, with ln p(y, exactly these values are outliers)."""
    prior = model.prior
    inlier_model = replace(model, outliers=0)
    first = prior.scale / prior.shape * (1 + model.nugget + 1 / prior.strength)
    outlier_scores = np.log(model.outliers) + cauchy.logpdf(y, prior.mean, 3 * np.sqrt(first))
    for is_outlier in map(np.array, product([False, True], repeat=len(y))):
        inlier_score = evidence(inlier_model, np.where(is_outlier, np.nan, y), t)
        yield (
            is_outlier,
            outlier_scores[is_outlier].sum()
            + (~is_outlier).sum() * np.log1p(-model.outliers)
            + inlier_score,
        )


def segment_score(models, y, t, hazard, start, stop):
    """Return ln p(a segment starts at `start`, lasts to `stop`, and holds these values)."""
    score = sum(evidence(m, y[start:stop, j], t[start:stop]) for j, m in enumerate(models))
    if isinstance(models[0].prior, skf.ConjugatePrior):
        score += np.log1p(-hazard[start + 1 : stop]).sum()
    else:
        score += (stop - start - 1) * np.log1p(-hazard[start])
    return score + (np.log(hazard[start]) if start else 0)


def posteriors(models, y, t, hazard):
    """Return P(the segment starts at 0..k | y[:k+1]) for each k; y has a column for each model."""
    totals, rows = [0.0], []
    for stop in range(1, len(y) + 1):
        joint = [totals[s] + segment_score(models, y, t, hazard, s, stop) for s in range(stop)]
        totals.append(logsumexp(joint))
        rows.append(np.exp(np.array(joint) - totals[-1]))
    return rows


def rise_test(model, y, t, earlier, start, stop):
    """Return T, its p-value and the baseline, for y[earlier:start] against y[start:stop]."""
    if start == 0 or stop - earlier < 3:
        return np.nan, np.nan, np.nan
    a, b = gls(model, y[earlier:start], t[earlier:start]), gls(model, y[start:stop], t[start:stop])
    degrees = a.n + b.n - 2
    variance = (a.residual + b.residual) / degrees * (1 / a.precision + 1 / b.precision)
    T = (b.mean - a.mean) / np.sqrt(variance)
    return T, student.sf(T, degrees), a.mean
