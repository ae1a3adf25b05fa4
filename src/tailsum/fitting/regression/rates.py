"""The regression of a count's rate, for each unit of exposure."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tailsum.core.values import POSITIVE, REAL
from tailsum.distributions.counts.panjer_class import NegativeBinomial, Poisson
from tailsum.fitting.regression.columns import read_covariates
from tailsum.fitting.regression.design import Design, coefficient_names, require_events
from tailsum.fitting.regression.newton import maximize
from tailsum.fitting.regression.result import Regression, regression_of
from tailsum.fitting.regression.scales import parameters_of
from tailsum.fitting.search.templates import bound
from tailsum_backends import Array

# A shape that has no standard error, and gains less log-likelihood than this, is as good as inf.
_NO_GAIN = 1e-3


def regress_counts(family: type, n: Array, exposure: Array, table: Mapping[str, Any]) -> Regression:
    if family not in (Poisson, NegativeBinomial):
        raise ValueError(
            f"family {family.__name__} takes no covariates, as a log-linear chance could pass 1; "
            "use ts.Poisson, with the numbers of risks as the exposure"
        )
    columns = read_covariates(table, n.size)
    columns = {name: column.rows(slice(None)) for name, column in columns.items()}
    names, ones = coefficient_names(columns, parameters_of(family)), np.ones(n.size)
    if not n.any():
        raise ValueError("counts are all 0, so covariates have no effect to estimate")
    require_events(columns, n > 0, (), "has a count of 0")
    design, levels = Design.of(columns, ones, {}), {k: own.levels for k, own in columns.items()}
    log_exposure, log_n = np.log(exposure), np.log(np.maximum(n, 1))
    saturated = Poisson(n).logpmf(n)

    def poisson(log_rates: Array, _: Array) -> Array:
        # Measured from the best rate for each row, large counts keep their digits.
        gap = log_rates + log_exposure - log_n
        return saturated + np.where(n > 0, n * (gap - np.expm1(gap)), -np.exp(gap))

    def negative_binomial(log_rates: Array, log_shape: Array) -> Array:
        rates, shape = np.exp(log_rates + log_exposure), np.exp(log_shape[0])
        return bound(NegativeBinomial, rate=rates, shape=np.asarray(shape)).logpmf_at(n)

    with np.errstate(all="ignore"):
        # Halfway from each row's own rate to that of all rows, which is never zero.
        guess = np.log((n / exposure + n.sum() / exposure.sum()) / 2)
        found = maximize(poisson, design, ones, design.nearest(guess, ones))
        if family is Poisson:
            return regression_of(family, found, design, {}, {}, names, levels, n.size).warned()
        names, means = [*names, "shape"], exposure * np.exp(design.times(found.point))
        # The likelihood's slope in 1/shape, at the Poisson.
        if (slope := float(np.sum((n - means) ** 2 - n))) > 0:
            start = np.append(found.point, np.log(means @ means / slope))
            wider, free = maximize(negative_binomial, design, ones, start), {"shape": POSITIVE}
            if wider.basis is not None or not abs(wider.loglik - found.loglik) < _NO_GAIN:
                result = regression_of(family, wider, design, free, {}, names, levels, n.size)
                return result.warned()
        limit = regression_of(family, found, design, {}, {"shape": math.inf}, names, levels, n.size)
    return dataclasses.replace(
        limit,
        stderr=limit.stderr | {"shape": math.nan},
        boundary=True,
        message=limit.message
        or "the counts vary no more than a Poisson's: the shape is on the boundary",
        _estimated=dict.fromkeys(design.names, REAL) | {"shape": POSITIVE},
    ).warned()
