"""A model's assumptions in words."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from tailsum.core.risk import Multiple, Risk
from tailsum.core.values import Value
from tailsum.distributions.combinators.layer import Layer
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.counts.tabulated import CountMixture
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.scipy_laws.adapters import ScipySeverity
from tailsum.distributions.severities.empirical import Empirical, Fixed
from tailsum.io.families import name_of, public_fields
from tailsum.models.compound import Compound
from tailsum.models.covers.contracts import XL, Contract
from tailsum.models.drivers.driven import Driven
from tailsum.models.events.table import EventLosses
from tailsum.models.events.years import YearTable
from tailsum.models.portfolio import Portfolio
from tailsum.models.predictive import Predictive
from tailsum.models.ramps import known
from tailsum.models.solved import Solved
from tailsum.models.treaties.reinsured import Reinsured, Side
from tailsum.reporting.document import listed
from tailsum.reporting.subject import parts_of
from tailsum.results.estimate import percent, to_digits

#: A topic, and what is assumed of it.
Fact = tuple[str, str]
_PEOPLE = "burr clayton frank gaussian gumbel lomax pareto poisson student tweedie weibull"
_SPELLINGS = {word: word.title() for word in _PEOPLE.split()} | {
    "frechet": "Fréchet",
    "levy": "Lévy",
    "gpd": "generalized Pareto",
    "gev": "generalized extreme value",
    "mbbefd": "MBBEFD",
    "pert": "PERT",
}
_SHARES = "share", "commission", "profit_commission", "expenses", "corridor_share"
_MOST_LISTED = 6


def _number(value: Any) -> str:
    return to_digits(known(value), 6)


def _mean(law: Any) -> str:
    mean = known(law.mean())
    return f"a mean of {to_digits(mean, 4)}" if mean < math.inf else "an infinite mean"


def _parameter(value: Any) -> str:
    if isinstance(value, Value):
        return law_in_words(value)
    if isinstance(value, (str, bool)):
        return str(value).lower() if isinstance(value, bool) else value
    if isinstance(value, (list, tuple)) and not all(isinstance(x, (int, float)) for x in value):
        few = len(value) <= _MOST_LISTED
        return listed(list(map(_parameter, value))) if few else f"{len(value):,} in all"
    if np.ndim(value) and np.size(value) > 4 * _MOST_LISTED:
        return f"from {_number(np.min(value))} to {_number(np.max(value))}"
    return f"[{'; '.join(map(_parameter, value))}]" if np.ndim(value) else _number(value)


def _given(value: Value, *without: str) -> dict[str, Any]:
    """Its fields, apart from those that are left at their defaults."""
    found = {}
    for name, field in public_fields(type(value)).items():
        own = getattr(value, name)
        usual = isinstance(own, (int, float, str)) and own == field.default
        if own is not None and not usual and name not in without:
            found[name] = own
    return found


def law_in_words(law: Any) -> str:
    """A distribution or a copula, to follow the word "is"."""
    if isinstance(law, Fixed):
        return f"exactly {_number(law.amount)}"
    if isinstance(law, Empirical):
        ends = f"from {_number(np.min(law.values))} to {_number(np.max(law.values))}"
        return f"one of {np.size(law.values):,} listed amounts, {ends}"
    if isinstance(law, Spliced):
        threshold = _number(law.threshold)
        end = "" if isinstance(law.body, Empirical) else f", up to {threshold}"
        return (
            f"{law_in_words(law.body)}{end}. But {percent(known(law.tail_weight))} of claims are "
            f"above {threshold}, and those are {law_in_words(law.tail)}"
        )
    if isinstance(law, (Mixture, CountMixture)):
        if len(law.components) > _MOST_LISTED:
            means = [
                to_digits(f(known(own.mean()) for own in law.components), 4) for f in (min, max)
            ]
            return (
                f"one of {len(law.components):,} kinds, whose means run from {' to '.join(means)}"
            )
        pairs = zip(law.components, np.ravel(law.weights).tolist(), strict=True)
        return "a mixture, in which " + "; and ".join(
            f"{percent(p)} are {law_in_words(x)}" for x, p in pairs
        )
    if isinstance(law, Layer) and not law.franchise and law.per == "loss":
        terms = [f"less a deductible of {_number(law.deductible)}"] * bool(law.deductible)
        terms += [] if law.limit is None else [f"up to a limit of {_number(law.limit)}"]
        return ", ".join([law_in_words(law.severity), *terms])
    if isinstance(law, Truncated):
        bounds = ("above", law.lower), ("at most", law.upper)
        terms = [f"{word} {_number(end)}" for word, end in bounds if end is not None]
        return f"{law_in_words(law.severity)}, given that it is {listed(terms)}"
    if isinstance(law, Scaled):
        return f"{_number(law.factor)} times {law_in_words(law.severity)}"
    if isinstance(law, Solved):
        return f"itself a total, as follows. {_joined(facts_of(law.risk, True))}".removesuffix(".")
    if isinstance(law, (ScipySeverity, EventLosses)) or getattr(law, "is_result", False):
        return repr(law).strip("<>")
    words = re.split("[_.]", name_of(type(law)).replace("tcopula", "t").replace("_copula", ""))
    name = " ".join(_SPELLINGS.get(word, word) for word in words)
    fields = _given(law, "names", "blocks", "dim")
    if np.ndim(fields.get("correlation", 0)) == 2 and getattr(law, "blocks", None) is None:
        each = np.unique(np.asarray(law.correlation)[np.triu_indices(len(law.correlation), 1)])
        fields["correlation"] = " to ".join(map(_number, dict.fromkeys([*each[:1], *each[-1:]])))
    given = [f"{key.replace('_', ' ')} {_parameter(own)}" for key, own in fields.items()]
    return f"{name} ({', '.join(given)})" if given else name


def cover_in_words(cover: Any) -> str:
    terms = []
    for name, value in _given(cover, "limit", "attachment", "franchise", "retention").items():
        if name == "reinstatements":
            rates = [percent(rate) for rate in np.ravel(value).tolist()]
            at = f" at {listed(rates if len(set(rates)) > 1 else rates[:1])}" if rates else ""
            terms.append(f"{len(rates) or 'no'} reinstatement{'s' * (len(rates) != 1)}{at}")
        elif name == "unlimited_reinstatements":
            terms.append(f"unlimited reinstatements at {percent(known(value))}")
        elif name == "sliding_scale":
            steps = [f"{percent(x)} at a loss ratio of {percent(ratio)}" for ratio, x in value]
            terms.append(f"a sliding commission of {listed(steps)}")
        elif name == "corridor":
            terms.append(f"a loss corridor from {' to '.join(map(percent, value))}")
        elif name == "swing":
            terms.append(f"a premium that swings from {' to '.join(map(_number, value))}")
        elif name not in ("lines", "share") or (name == "share" and hasattr(cover, "limit")):
            shown = percent(known(value)) if name in _SHARES else _parameter(value)
            terms.append(f"{name.replace('_', ' ')} {shown}")
    each = " on each loss" if isinstance(cover, XL) else ""
    return f"{cover.title()}{each}" + (f" ({', '.join(terms)})" if terms else "")


def _treaty_in_words(treaty: Reinsured) -> str:
    contract: Contract = treaty.contract
    stages = [listed(list(map(cover_in_words, stage)), 50) for stage in contract.stages()]
    lines = f", for {listed(treaty.lines)}" if treaty.lines else ""
    return "; and then, on what that leaves, ".join(stages) + lines


def _joined(facts: list[Fact]) -> str:
    return " ".join(text for _, text in facts)


def facts_of(risk: Risk, inner: bool = False) -> list[Fact]:
    """Those of an `inner` risk are read as one text, without their topics."""
    if parts := parts_of(risk):
        each = [(name, _joined(facts_of(part, True))) for name, part in parts.items()]
        each = [(name, f"In {name}: {text}" if inner else text) for name, text in each]
        return [*each, ("Dependence", _dependence(risk))]
    if isinstance(risk, Side):
        which = {"net": "It is net of", "ceded": "It is what is ceded to"}.get(risk.label)
        which = which or f"It is what is ceded to {risk.label} of"
        return [
            *facts_of(risk.book.gross, inner),
            ("Reinsurance", f"{which} {_treaty_in_words(risk.book)}."),
        ]
    if isinstance(risk, Multiple):
        return [
            *facts_of(risk.risk, inner),
            ("Scale", f"All of it is multiplied by {_number(risk.factor)}."),
        ]
    if isinstance(risk, Driven):
        pairs = ("The rate of claims", risk.frequency), ("Every claim", risk.severity)
        said = (f"{what} moves with {listed([f.name for f in own])}." for what, own in pairs if own)
        return [*facts_of(risk.model, inner), ("Factors", " ".join(said))]
    if isinstance(risk, Predictive):
        mixed = (
            f"That is the best fit. The figures mix {len(risk.uncertainty.claims)} equally likely "
            "sets of parameters, so the uncertainty of the fit is inside them."
        )
        return [*facts_of(risk.risk), ("Uncertainty", mixed)]
    if isinstance(risk, YearTable):
        size = f"{risk.years:,} years, with {np.size(risk.loss):,} events in all"
        return [("Years", f"A table lists {size}.")]
    if isinstance(risk, Compound):
        return _of_compound(risk)
    return [("A year's total", f"A year's total is {law_in_words(risk)}. It has {_mean(risk)}.")]


def _of_compound(risk: Compound) -> list[Fact]:
    count, claim = risk.frequency, risk.severity
    what = "events" if isinstance(claim, EventLosses) else "claims"
    usual = to_digits(known(count.mean()), 4)
    number = f"The number of {what} in a year averages {usual}, and is {law_in_words(count)}."
    if not isinstance(claim, EventLosses):
        size = f"The size of a claim has {_mean(claim)}, and is {law_in_words(claim)}."
        return [("Number of claims", number), ("Size of a claim", size)]
    events = claim.events
    loss = "fixed" if events.sd is None else "a beta with its own mean and standard deviation"
    table = f"Each is one of the {events.rate.size:,} events of a table, and its loss is {loss}."
    return [("Number of events", number), ("Loss from an event", table)]


def _dependence(risk: Risk) -> str:
    shared = ["the factors"] * bool(risk.shared_factors)
    if not isinstance(risk, Portfolio):
        return f"The parts are independent{', apart from the factors' * bool(shared)}."
    if not risk.independent:
        return f"The copula that joins the lines' years is {law_in_words(risk.copula)}."
    shared += ["events that hit several lines"] * bool(risk.shared_events)
    return f"The lines are independent{f', apart from {listed(shared)}' * bool(shared)}."


def factors_of(risk: Risk) -> list[Fact]:
    factors = risk.shared_factors
    facts = [
        (f"Factor: {name}", f"It is drawn once a year, and is {law_in_words(own.distribution)}.")
        for name, own in factors.items()
    ]
    for group, copula in {f.group: f.joining for f in factors.values() if len(f.group) > 1}.items():
        joined = f"The copula that joins {listed(group)} is {law_in_words(copula)}."
        facts.append(("Dependence of factors", joined))
    return facts
