"""Everyday jobs, drawn at random. Each is plain numbers first, so that a peer can take it too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import tailsum as ts

Spec = dict[str, Any]


class Job(NamedTuple):
    title: str
    #: The most yardsticks that it should take.
    target: float
    draw: Callable[[np.random.Generator], Spec]
    #: From the numbers to a call, which takes a tolerance and gives a figure. Only that is timed.
    prepare: Callable[[Spec], Callable[[float], float]]
    #: The function of `rivals.py` that does it.
    rival: str | None
    models: int = 9


def between(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_layer(rng: np.random.Generator) -> Spec:
    """It is reached from once in a hundred years to ten times a year."""
    rate, mu, sigma = between(rng, 25, 2000), rng.uniform(9, 13), rng.uniform(0.5, 2)
    attachment = stats.lognorm(sigma, scale=np.exp(mu)).isf(between(rng, 0.01, 10) / rate)
    limit = attachment * between(rng, 0.08, 3)
    terms = {
        "rates": rng.choice([0, 0.5, 1], rng.integers(1, 5)),
        "deductible": limit * rng.random(),
    }
    return {
        "rate": rate,
        "mu": mu,
        "sigma": sigma,
        "attachment": attachment,
        "limit": limit,
    } | terms


def treaty(spec: Spec) -> ts.Reinsured:
    model = ts.Compound(ts.Poisson(spec["rate"]), ts.Lognormal(spec["mu"], spec["sigma"]))
    terms = spec["limit"], spec["attachment"], spec["rates"]
    return ts.Reinsured(model, ts.XL(*terms, aggregate_deductible=spec["deductible"]))


def layer_price(spec: Spec) -> Callable[[float], float]:
    book = treaty(spec)
    return lambda rtol: ts.price(book.gross, book.contract, rtol=rtol).premium


def layer_grid(spec: Spec) -> Callable[[float], float]:
    side = treaty(spec).ceded
    return lambda rtol: ts.fft(side, rtol=max(rtol, 1e-8)).limited_mean(spec["limit"])


def layer_premium(spec: Spec) -> Callable[[float], float]:
    side, g = treaty(spec).ceded, ts.distortions.ProportionalHazard(2)
    return lambda rtol: ts.distortion_premium(side, g, rtol=rtol).value


def quantile_of(build: Callable[[Spec], Any]) -> Callable[[Spec], Callable[[float], float]]:
    def prepare(spec: Spec) -> Callable[[float], float]:
        model = build(spec)
        return lambda rtol: ts.quantile(model, spec["level"], rtol=rtol).value

    return prepare


def mixed(spec: Spec, parts: list[Any]) -> ts.Compound:
    rate = np.sum(spec["rates"])
    return ts.Compound(ts.Poisson(rate), ts.Mixture(parts, np.divide(spec["rates"], rate)))


def draw_profile(rng: np.random.Generator, size: int = 200) -> Spec:
    mu, rates = rng.uniform(10, 13), between(rng, 10, 500) * rng.dirichlet(np.full(size, 3))
    limits = np.exp(mu) * between(rng, 2, 200, size)
    return {"mu": mu, "sigma": rng.uniform(1, 2), "limits": limits, "rates": rates, "level": 0.995}


def profile(spec: Spec) -> ts.Compound:
    law = ts.Lognormal(spec["mu"], spec["sigma"])
    return mixed(spec, [ts.Layer(law, limit=limit) for limit in spec["limits"]])


def draw_events(rng: np.random.Generator, size: int = 100) -> Spec:
    scales = between(rng, 2e5, 2e8, size)
    rates = between(rng, 0.5, 10) * scales**-0.5 / np.sum(scales**-0.5)
    shapes = {"a": between(rng, 0.5, 4, size), "b": between(rng, 5, 40, size)}
    return shapes | {"scales": scales, "rates": rates, "level": 0.99}


def events(spec: Spec) -> ts.Compound:
    return mixed(spec, list(map(ts.Beta, spec["a"], spec["b"], spec["scales"])))


def draw_lines(rng: np.random.Generator, size: int = 300) -> Spec:
    laws = {"mus": rng.uniform(8, 12, size), "sigmas": rng.uniform(0.5, 2, size)}
    counts = {"rates": between(rng, 0.1, 20, size), "shapes": between(rng, 2, 50, size)}
    return laws | counts | {"level": 0.995}


def lines(spec: Spec, spread: bool = False) -> ts.CompoundSum:
    counts = map(ts.Poisson, spec["rates"])
    counts = map(ts.NegativeBinomial, spec["rates"], spec["shapes"]) if spread else counts
    laws = map(ts.Lognormal, spec["mus"], spec["sigmas"])
    return ts.CompoundSum(list(map(ts.Compound, counts, laws)))


def draw_observed(rng: np.random.Generator, fewest: int = 20, most: int = 5000) -> Spec:
    claims = rng.lognormal(10, rng.uniform(0.5, 2), int(between(rng, fewest, most)))
    amounts = np.unique(claims.round(rng.choice([0, 2])))
    return {"amounts": amounts, "rate": between(rng, 0.1, 5), "level": rng.choice([0.99, 0.995])}


def observed(spec: Spec) -> ts.Compound:
    return ts.Compound(ts.Poisson(spec["rate"]), ts.Empirical(spec["amounts"]))


def draw_peaked(rng: np.random.Generator) -> Spec:
    return {"shape": between(rng, 0.01, 0.2), "rate": between(rng, 0.2, 5), "level": 0.995}


def peaked(spec: Spec) -> ts.Compound:
    return ts.Compound(ts.Poisson(spec["rate"]), ts.Gamma(spec["shape"], 1e4))


JOBS = [
    Job(
        "The README's quantile, at about its rate",
        0.24,
        lambda rng: {"rate": rng.uniform(95, 105), "level": 0.999},
        quantile_of(lambda spec: ts.Compound(ts.Poisson(spec["rate"]), ts.Lognormal(0, 2))),
        None,
        40,
    ),
    Job(
        "The premium of a layer with reinstatements and a deductible",
        0.5,
        draw_layer,
        layer_price,
        "premium",
        40,
    ),
    Job("The whole grid of such a layer", 20, draw_layer, layer_grid, "grid", 20),
    Job("Its distortion premium", 20, draw_layer, layer_premium, "distorted", 20),
    Job("A quantile for 200 policy limits", 5, draw_profile, quantile_of(profile), "profile"),
    Job("A quantile for 100 beta events", 5, draw_events, quantile_of(events), "events"),
    Job("A quantile for 300 Poisson lines", 10, draw_lines, quantile_of(lines), "lines"),
    Job(
        "The same with negative binomial counts",
        10,
        draw_lines,
        quantile_of(lambda spec: lines(spec, spread=True)),
        None,
        5,
    ),
    Job(
        "A quantile for a few observed claims a year",
        20,
        draw_observed,
        quantile_of(observed),
        "observed",
        20,
    ),
    Job(
        "The same for 3 to 11 fixed amounts",
        20,
        lambda rng: draw_observed(rng, 3, 12),
        quantile_of(observed),
        "observed",
        20,
    ),
    Job(
        "The same for claims that are peaked at zero",
        20,
        draw_peaked,
        quantile_of(peaked),
        "peaked",
        20,
    ),
]
