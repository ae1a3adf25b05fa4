"""A severity, given that a claim lies in a range."""

from __future__ import annotations

import math

import numpy as np

from tailsum.core.checks import require, warn_accuracy
from tailsum.core.levels import Level
from tailsum.core.values import REAL, parameter, part, remembered
from tailsum.distributions.combinators.kept import Kept, KeptInLogs
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.numerics.logs import log_of, log_sum
from tailsum.distributions.numerics.panels import Panels, find_panels, first_edges
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severities.by_density import FAINT, ByDensity
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity, mean_excess_of
from tailsum_backends import Array, host

# Quadrature follows a tail to 1e-130 of the chance that is kept, and must not underflow on the way.
_LEAST_CHANCE = 1e-100
# A smaller share of a tail is a difference that has lost three digits.
_LEAST_SHARE = 1e-3
# An amount's last bit changes a tail by less than this share, unless an atom is there.
_LEAST_JUMP = 1e-9
# The engines' default tolerance.
_WORTH_A_WARNING = 1e-6
_SCORES = np.arange(-8.0, 9)


class Truncated(Delegate):
    """`severity`, given that a claim is above `lower` and at most `upper`.

    The range may be very narrow, or so far out that its chance underflows.

    Parameters
    ----------
    severity : Severity
        The distribution of all claims, in the range or not.
    lower : float, optional
        Only claims above this amount are kept.
    upper : float, optional
        Only claims up to this amount are kept.

    Examples
    --------
    >>> print(ts.Truncated(ts.Exponential(10), lower=50).mean().round(6))
    60.0
    >>> print(ts.Truncated(ts.Normal(0, 1), 100, 115).mean().round(6))
    100.009998
    """

    severity: Severity = part(Severity)
    lower: Array = parameter(REAL, default=None)
    upper: Array = parameter(REAL, default=None)

    def validate(self) -> None:
        self.require_single("Truncated")
        law = self.as_law()
        if type(law) is Kept:
            rule = "the chance between lower and upper must be above 0"
            require(self.bound_to, law.kept_chance() > 0, law.kept_chance(), rule)
        elif (error := self._own_precision()) > _WORTH_A_WARNING:
            warn_accuracy(
                f"{self!r} is good only to about {error:.0e}, as its density is rough in float64 "
                "there; move the range nearer to the claims"
            )

    @property
    def discrete(self) -> bool:
        return self.severity.discrete

    def _own_precision(self) -> float:
        known = self.bound()._known()
        panels = known._panels()[0] if known is not None and known._is_remote() else None
        return panels.error if panels else 0.0

    @property
    def precision(self) -> float:
        with np.errstate(all="ignore"):
            return max(super().precision, self._own_precision())

    def _by_tails(self, kind: type[Kept] = Kept) -> Kept:
        made = self.make_bound(kind, severity=self.severity, lower=self.lower, upper=self.upper)
        law: Kept = self.__dict__.setdefault(f"_as_{kind.__name__}", made)
        return law

    def as_law(self) -> Severity:
        # Arrays that JAX is tracing are valid only within their trace.
        trace, law = self.__dict__.get("_chosen", (None, None))
        if law is None or trace != self.bound_to.trace():
            law = self._choose()
            self.__dict__["_chosen"] = self.bound_to.trace(), law
        chosen: Severity = law
        return chosen

    def _choose(self) -> Severity:
        if self.discrete:
            return self._by_tails()
        if (known := self._known()) is None:
            return self._by_tails(KeptInLogs)
        with np.errstate(all="ignore"):
            return (known._is_remote() and self._by_density(known)) or self._by_tails()

    def _known(self) -> Truncated | None:
        """A copy on the host; None for a batch, or for parameters whose values are not known."""
        backend, plain = self.bound_to, self
        if self.discrete or self.batched:
            return None
        if any(map(backend.is_traced, plain.arrays())):
            plain = backend.constant(self)
        return None if any(map(backend.is_traced, plain.arrays())) else plain.on(host)

    def _is_remote(self) -> bool:
        """Whether the chance that is kept has too few digits, as a difference of two tails."""
        law = self._by_tails()
        (lower, upper), kept = law.range_ends(), law.kept_chance()
        tail = min(self.severity.sf_anywhere(lower), self.severity.cdf_anywhere(upper))
        return bool(lower < upper and kept < max(_LEAST_CHANCE, _LEAST_SHARE * tail))

    @remembered
    def _panels(self) -> tuple[Panels | None]:
        law, inner, ndtr = self._by_tails(), self.severity, host.special.ndtr
        low, high = (float(law.held_in_range(end)) for end in inner.support())
        if not low < high:
            return (None,)
        marks = inner.landmarks(Level(ndtr(_SCORES), ndtr(-_SCORES)))
        return (find_panels(inner.logpdf_at, first_edges(low, high, marks)),)

    def _log_atoms(self) -> tuple[Array, Array]:
        """The atoms in the range, and the logs of their chances. Chances may underflow."""
        xp, inner, values = self.xp, self.severity, self.xp.sort(self.severity.atoms()[0])
        short = xp.nextafter(self.bound_to.constant(values), self.infinity(-1))
        jump, mass = inner.log_between(short, values), inner.pmf_at(values)
        tail = xp.minimum(inner.log_chance(short, True), inner.log_chance(values, False))
        hidden = (tail < math.log(FAINT)) & (jump > tail + math.log(_LEAST_JUMP))
        repeated = values == xp.concat([self.infinity(-1)[None], values[:-1]])
        counted = self._by_tails().keeps(values) & ~repeated
        return values, xp.where(counted, xp.where(hidden, jump, log_of(xp, mass)), -math.inf)

    def _by_density(self, known: Truncated) -> Severity | None:
        """The law from the severity's density and atoms; None if the range holds neither."""
        backend, xp, (panels,) = self.bound_to, self.xp, known._panels()
        parts: list[tuple[Array, Severity]] = []
        if panels:
            ends, kinks = self._breaks()
            # The ends and kinks move with the parameters, so as edges they keep their derivatives.
            fixed = np.concatenate(known._breaks())
            moving = backend.asarray(np.flatnonzero(np.isin(fixed, panels.edges)), xp.int64)
            still = backend.asarray(np.setdiff1d(panels.edges, fixed))
            edges = xp.sort(xp.concat([still, backend.take(xp.concat([ends, kinks]), moving)]))
            law = self.make_bound(
                ByDensity, source=self.severity, ends=ends, edges=edges, corners=kinks
            )
            parts.append((law.log_mass(), law))
        if known.severity.atoms()[0].size and np.any(known._log_atoms()[1] > -math.inf):
            values, logs = self._log_atoms()
            total = log_sum(xp, logs)
            parts.append(
                (total, self.make_bound(Empirical, values=values, weights=xp.exp(logs - total)))
            )
        if len(parts) < 2:
            return parts[0][1] if parts else None
        logs, laws = xp.stack([log for log, _ in parts]), tuple(law for _, law in parts)
        return self.make_bound(Mixture, components=laws, weights=xp.exp(logs - xp.max(logs)))

    def _breaks(self) -> tuple[Array, Array]:
        held = self._by_tails().held_in_range
        return held(self.xp.stack(self.severity.support())), held(self.severity.kinks())

    def _in_logs(self) -> Severity:
        """What answers in logarithms. With one bound, nothing cancels, so tails are enough."""
        return self._by_tails() if self.lower is None or self.upper is None else self.as_law()

    def log_chance(self, x: Array, upper: bool) -> Array:
        return self._in_logs().log_chance(x, upper)

    def log_between(self, low: Array, high: Array) -> Array:
        return self._in_logs().log_between(low, high)

    def logpdf_at(self, x: Array) -> Array:
        return self._in_logs().logpdf_at(x)

    def decay(self) -> Decay:
        xp, law, top = self.xp, self.as_law(), self.support()[1]
        if isinstance(law, Kept):
            return law.decay()
        decay, atom = self._by_tails().decay(), self.anywhere(law.pmf_at, top, 0.0, 0.0) > 0
        return decay._replace(index=xp.where(atom, -math.inf, decay.index))


@mean_excess_of.register
def _mean_excess(law: Severity, x: Array) -> Array:
    """E[X − x | X > x]. Where the tail underflows, it is a mean of the truncated law."""
    backend, xp, tail = law.bound_to, law.xp, law.sf_at(x)
    value, faint = law.stop_loss_at(x) / tail, (tail < FAINT) & (x < law.support()[1])
    if law.batched or backend.is_traced(value) or backend.certainly(~faint):
        return value

    def truncated(at: Array) -> Array:
        return law.make_bound(Truncated, severity=law, lower=at, upper=None).stop_loss_at(at)

    rows = zip(*(xp.unstack(xp.reshape(a, (-1,))) for a in (x, faint, value)), strict=True)
    return xp.reshape(xp.stack([truncated(at) if far else v for at, far, v in rows]), x.shape)
