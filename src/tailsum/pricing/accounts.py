"""The reinsurer's result, from the law of a cover's ceded loss."""

from __future__ import annotations

import math

import numpy as np

from tailsum.core.checks import warn_accuracy
from tailsum.core.risk import Risk
from tailsum.models.covers.adjustable import Adjustable
from tailsum.models.covers.broken_lines import BrokenLine
from tailsum.pricing.expectations import mean_of
from tailsum.results.estimate import Estimate
from tailsum.results.treaty import TreatyResult
from tailsum_backends import host


def result_of(
    name: str, cover: Adjustable, ceded: Risk, loss: Estimate, premium: float, rtol: float
) -> TreatyResult:
    """For a cover on the host, and a `ceded` side that needs no simulating."""
    if premium == math.inf:
        raise ValueError(f"{name} has an infinite pure premium, so no result; give it a premium")
    accounts = cover.accounts(premium)
    shortfall = accounts.result.times(-1)

    def mean(line: BrokenLine) -> Estimate:
        value, error, method = mean_of(ceded, line, rtol, host)
        return Estimate(np.float64(value), np.float64(error), method, host.name)

    paid, commission = mean(accounts.premium), mean(accounts.commission)
    error = paid.error + commission.error + loss.error
    profit = Estimate(paid.value - commission.value - loss.value, error, loss.method, host.name)
    if loss.value == math.inf:  # then the result's own line tells which way it goes
        profit = mean(accounts.result)
    deficit = mean(shortfall.positive_part())
    # A small deficit or commission matters only as a part of the premium.
    if loss.method == "fft" and not all(
        own.error <= rtol * max(abs(own.value), 1e-3 * paid.value)
        for own in (paid, commission, deficit)
    ):
        warn_accuracy(f"rtol={rtol:g} was not met for the result of {name}; see its errors")
    chance = mean(shortfall.where_positive())
    return TreatyResult(name, paid, commission, loss, profit, chance, deficit)
