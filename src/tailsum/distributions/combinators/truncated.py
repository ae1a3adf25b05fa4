"""A severity, given that a claim lies in a range."""

from __future__ import annotations

import math

import numpy as np

from tailsum.core.checks import require, warn_accuracy
from tailsum.core.levels import Level
from tailsum.core.values import REAL, parameter, part, remembered
from tailsum.distributions.combinators.kept import Kept, KeptInLogs
from tailsum.distributions.combinators.mixture import Mixture
from tailsum.distributions.numerics.logs import log_of, log_sum
from tailsum.distributions.numerics.panels import Panels, find_panels, first_edges
from tailsum.distributions.numerics.quadrature import Decay
from tailsum.distributions.severities.by_density import FAINT, ByDensity
from tailsum.distributions.severities.delegate import Delegate
from tailsum.distributions.severities.empirical import Empirical
from tailsum.distributions.severity import Severity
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

    >>> import tailsum as ts
    >>> print(ts.Truncated(ts.Normal(0, 1), 100, 115).mean().round(6))
    100.009998
    """

    severity: Severity = part(Severity)
    lower: Array = parameter(REAL, default=None)
    upper: Array = parameter(REAL, default=None)

    def _validate(self) -> None:
        self._require_single("Truncated")
        law = self._law()
        if type(law) is Kept:
            rule = "the chance between lower and upper must be above 0"
            require(self._backend, law._kept() > 0, law._kept(), rule)
        elif (error := self._own_precision()) > _WORTH_A_WARNING:
            warn_accuracy(
                f"{self!r} is good only to about {error:.0e}, as its density is rough in float64 "
                "there; move the range nearer to the claims"
            )

    @property
    def _discrete(self) -> bool:
        return self.severity._discrete

    def _own_precision(self) -> float:
        known = self._bound()._known()
        panels = known._panels()[0] if known is not None and known._is_remote() else None
        return panels.error if panels else 0.0

    @property
    def _precision(self) -> float:
        with np.errstate(all="ignore"):
            return max(super()._precision, self._own_precision())

    def _by_tails(self, kind: type[Kept] = Kept) -> Kept:
        made = self._as(kind, severity=self.severity, lower=self.lower, upper=self.upper)
        law: Kept = self.__dict__.setdefault(f"_as_{kind.__name__}", made)
        return law

    def _law(self) -> Severity:
        # Arrays that JAX is tracing are valid only within their trace.
        trace, law = self.__dict__.get("_chosen", (None, None))
        if law is None or trace != self._backend.trace():
            law = self._choose()
            self.__dict__["_chosen"] = self._backend.trace(), law
        chosen: Severity = law
        return chosen

    def _choose(self) -> Severity:
        if self._discrete:
            return self._by_tails()
        if (known := self._known()) is None:
            return self._by_tails(KeptInLogs)
        with np.errstate(all="ignore"):
            return (known._is_remote() and self._by_density(known)) or self._by_tails()

    def _known(self) -> Truncated | None:
        """A copy on the host; None for a batch, or for parameters whose values are not known."""
        backend, plain = self._backend, self
        if self._discrete or self._batched:
            return None
        if any(map(backend.is_traced, plain._arrays())):
            plain = backend.constant(self)
        return None if any(map(backend.is_traced, plain._arrays())) else plain._on(host)

    def _is_remote(self) -> bool:
        """Whether the chance that is kept has too few digits, as a difference of two tails."""
        law = self._by_tails()
        (lower, upper), kept = law._ends(), law._kept()
        tail = min(self.severity._sf_anywhere(lower), self.severity._cdf_anywhere(upper))
        return bool(lower < upper and kept < max(_LEAST_CHANCE, _LEAST_SHARE * tail))

    @remembered
    def _panels(self) -> tuple[Panels | None]:
        law, inner, ndtr = self._by_tails(), self.severity, host.special.ndtr
        low, high = (float(law._held(end)) for end in inner._support())
        if not low < high:
            return (None,)
        marks = inner._landmarks(Level(ndtr(_SCORES), ndtr(-_SCORES)))
        return (find_panels(inner._logpdf, first_edges(low, high, marks)),)

    def _log_atoms(self) -> tuple[Array, Array]:
        """The atoms in the range, and the logs of their chances. Chances may underflow."""
        xp, inner, values = self._xp, self.severity, self._xp.sort(self.severity._atoms()[0])
        short = xp.nextafter(self._backend.constant(values), self._infinity(-1))
        jump, mass = inner._log_between(short, values), inner._pmf(values)
        tail = xp.minimum(inner._log_chance(short, True), inner._log_chance(values, False))
        hidden = (tail < math.log(FAINT)) & (jump > tail + math.log(_LEAST_JUMP))
        repeated = values == xp.concat([self._infinity(-1)[None], values[:-1]])
        counted = self._by_tails()._keeps(values) & ~repeated
        return values, xp.where(counted, xp.where(hidden, jump, log_of(xp, mass)), -math.inf)

    def _by_density(self, known: Truncated) -> Severity | None:
        """The law from the severity's density and atoms; None if the range holds neither."""
        backend, xp, (panels,) = self._backend, self._xp, known._panels()
        parts: list[tuple[Array, Severity]] = []
        if panels:
            ends, kinks = self._breaks()
            # The ends and kinks move with the parameters, so as edges they keep their derivatives.
            fixed = np.concatenate(known._breaks())
            moving = backend.asarray(np.flatnonzero(np.isin(fixed, panels.edges)), xp.int64)
            still = backend.asarray(np.setdiff1d(panels.edges, fixed))
            edges = xp.sort(xp.concat([still, backend.take(xp.concat([ends, kinks]), moving)]))
            law = self._as(ByDensity, source=self.severity, ends=ends, edges=edges, kinks=kinks)
            parts.append((law._log_mass(), law))
        if known.severity._atoms()[0].size and np.any(known._log_atoms()[1] > -math.inf):
            values, logs = self._log_atoms()
            total = log_sum(xp, logs)
            parts.append((total, self._as(Empirical, values=values, weights=xp.exp(logs - total))))
        if len(parts) < 2:
            return parts[0][1] if parts else None
        logs, laws = xp.stack([log for log, _ in parts]), tuple(law for _, law in parts)
        return self._as(Mixture, components=laws, weights=xp.exp(logs - xp.max(logs)))

    def _breaks(self) -> tuple[Array, Array]:
        held = self._by_tails()._held
        return held(self._xp.stack(self.severity._support())), held(self.severity._kinks())

    def _in_logs(self) -> Severity:
        """What answers in logarithms. With one bound, nothing cancels, so tails are enough."""
        return self._by_tails() if self.lower is None or self.upper is None else self._law()

    def _log_chance(self, x: Array, upper: bool) -> Array:
        return self._in_logs()._log_chance(x, upper)

    def _log_between(self, low: Array, high: Array) -> Array:
        return self._in_logs()._log_between(low, high)

    def _logpdf(self, x: Array) -> Array:
        return self._in_logs()._logpdf(x)

    def _decay(self) -> Decay:
        xp, law, top = self._xp, self._law(), self._support()[1]
        if isinstance(law, Kept):
            return law._decay()
        decay, atom = self._by_tails()._decay(), self._anywhere(law._pmf, top, 0.0, 0.0) > 0
        return decay._replace(index=xp.where(atom, -math.inf, decay.index))


def mean_excess(law: Severity, x: Array) -> Array:
    """E[X − x | X > x]. Where the tail underflows, it is a mean of the truncated law."""
    backend, xp, tail = law._backend, law._xp, law._sf(x)
    value, faint = law._stop_loss(x) / tail, (tail < FAINT) & (x < law._support()[1])
    if law._batched or backend.is_traced(value) or backend.certainly(~faint):
        return value

    def truncated(at: Array) -> Array:
        return law._as(Truncated, severity=law, lower=at, upper=None)._stop_loss(at)

    rows = zip(*(xp.unstack(xp.reshape(a, (-1,))) for a in (x, faint, value)), strict=True)
    return xp.reshape(xp.stack([truncated(at) if far else v for at, far, v in rows]), x.shape)
