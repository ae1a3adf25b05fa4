"""A profile of sums insured as a model, and the surplus treaty that shares its risks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from tailsum.core.checks import as_numbers, brief, move, require
from tailsum.core.labels import by_label
from tailsum.core.progress import watched
from tailsum.core.public import public
from tailsum.core.risk import Risk
from tailsum.core.values import NONNEGATIVE, POSITIVE, parameter
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.counts.panjer_class import Poisson
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.severities.empirical import Fixed
from tailsum.distributions.severities.mbbefd import MBBEFD
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound, CompoundSum, Model
from tailsum.models.covers.adjustable import Adjustable
from tailsum.models.covers.contracts import Contract, QuotaShare
from tailsum.models.covers.terms import Outcome
from tailsum.models.events.table import EventLosses
from tailsum.models.ramps import is_known, known
from tailsum_backends import Array, backend_of, host


@watched("building the model")
def exposure_model(severities: Sequence[Severity], expected_losses: Any) -> Compound:
    """The compound Poisson model of a profile, for exposure rating.

    Each band has as many claims a year as its expected loss is times its mean claim.

    Parameters
    ----------
    severities : list of Severity
        What one claim costs in each band: `MBBEFD.swiss_re(c, sum_insured)` for property, or
        `Layer(ground_up, deductible, limit)` for casualty.
    expected_losses : array
        Each band's expected loss in a year: its premium times its loss ratio.

    Returns
    -------
    Compound
        Its severity is the mixture of the bands'. `band_losses` shares a layer's loss among them.

    Examples
    --------
    >>> bands = [ts.MBBEFD.swiss_re(4, size) for size in (2.5e6, 6e6)]
    >>> model = ts.exposure_model(bands, [10e6, 2e6])
    >>> print(ts.price(model, ts.XL(4e6, 4e6)).expected_loss.round())
    163148.0
    """
    severities, losses = by_label(severities=severities, expected_losses=expected_losses)
    if isinstance(severities, (Severity, str)) or not hasattr(severities, "__len__"):
        raise TypeError(f"severities must be a list, one for each band, got {brief(severities)}")
    laws, losses = list(map(Severity.adopt, severities)), as_numbers("expected_losses", losses)
    if losses.shape != (len(laws),) or not laws:
        raise ValueError(
            f"expected_losses must have one number for each of the {len(laws):,} bands, got shape "
            f"{losses.shape}"
        )
    means = []
    for i, law in enumerate(laws):
        if not isinstance(law, Severity):
            raise TypeError(f"band {i + 1}: its severity must be a severity, got {brief(law)}")
        law.require_single("exposure_model")
        means.append(mean := law.mean())
        if is_known(mean) and not 0 < known(mean) < np.inf:
            raise ValueError(
                f"band {i + 1}: its mean claim must be positive and finite, got {known(mean):g}; "
                "check its limit and its deductible"
            )
        if is_known(losses[i]) and not 0 <= known(losses[i]) < np.inf:
            raise ValueError(
                f"band {i + 1}: its expected loss must be zero or more, got {known(losses[i]):g}"
            )
    backend = backend_of([losses, *means])
    with backend.active():
        rates = move(losses, backend) / backend.xp.stack([move(own, backend) for own in means])
        total = backend.xp.sum(rates)
        require(backend, total > 0, total, "expected_losses must add up to more than zero")
        return Compound(Poisson(total), Mixture(laws, rates / total))


def bands_of(compound: Compound) -> tuple[Array, Sequence[Severity]]:
    """Each band's share of the claims, and its severity."""
    claim = compound.severity
    return (claim.weights, claim.components) if type(claim) is Mixture else ([1.0], [claim])


class Surplus(Contract, Adjustable):
    """A surplus share treaty: of each risk, the share that lies above the `retention`.

    It needs a profile, as from `exposure_model`, and is no part of a `Program`. To protect what it
    leaves, reinsure its `.net` again.

    Parameters
    ----------
    retention : float
        The sum insured that is kept, which is called a line.
    lines : float
        How many times the retention it takes of one risk, at most.
    sums_insured : array, optional
        One for each band. By default, each is the band's largest possible claim.
    premium, commission, sliding_scale, profit_commission, expenses, swing, swing_loading : optional
        As for a `QuotaShare`.
    corridor, corridor_share : optional
        These are refused.

    Examples
    --------
    >>> ts.Surplus(100, lines=5).apply([120, 245], sums_insured=[250, 1000]).ceded
    194.5
    """

    applies_to: ClassVar[str] = "risk"
    retention: Array = parameter(POSITIVE)
    lines: Array = parameter(POSITIVE)
    sums_insured: Array = parameter(POSITIVE, default=None, vector=True)
    premium: Array = parameter(NONNEGATIVE, default=None)

    def validate(self) -> None:
        Adjustable.validate(self)
        if self.corridor is not None:
            raise ValueError("a surplus takes no corridor; put a StopLoss on its .ceded")

    def title(self) -> str:
        if not all(map(is_known, (self.lines, self.retention))):
            return "surplus"
        return f"surplus, {known(self.lines):g} lines of {known(self.retention):,.10g}"

    def _shares(self, sums: Array) -> Array:
        return np.clip(sums - known(self.retention), 0, known(self.lines * self.retention)) / sums

    @public
    def apply(self, claims: Any, sums_insured: Any = None) -> Outcome:
        """What happens in a year that has these claims.

        Parameters
        ----------
        claims : array_like
            One year's.
        sums_insured : array_like
            That of the risk on which each claim falls.

        Returns
        -------
        Outcome
            The `gross`, `ceded` and `net` totals.

        Examples
        --------
        >>> ts.Surplus(100, lines=5).apply([85, 490], sums_insured=[85, 1250]).net
        379.0
        """
        if sums_insured is None:
            raise TypeError("a surplus needs each claim's sum insured; give sums_insured=")
        given = by_label(claims=claims, sums_insured=sums_insured)
        x, sums = (np.atleast_1d(move(as_numbers("claims", own), host)) for own in given)
        if x.shape != sums.shape or x.ndim > 1:
            raise ValueError(
                f"claims and sums_insured must be two lists of one length, got {x.shape}"
            )
        require(host, (sums > 0) & (sums < np.inf), sums, "sums_insured must be positive")
        require(host, (x >= 0) & (x < np.inf), x, "claims must be zero or more, and finite")
        ceded = float(x @ self._shares(sums))
        return Outcome(float(x.sum()), ceded, float(x @ (1 - self._shares(sums))), [ceded], [0.0])

    def side_of(self, gross: Risk, which: str | int) -> Model:
        parts = gross.compounds() if isinstance(gross, Model) else None
        if parts is None or any(isinstance(own.severity, EventLosses) for own in parts):
            raise ValueError(f"a surplus needs a profile from ts.exposure_model, got {gross!r}")
        if any(map(backend_of(self.arrays()).is_traced, [self.retention, self.lines])):
            raise TypeError("a surplus has no derivative in its terms; take differences")
        bands = list(map(bands_of, parts))
        laws = [law for _, own in bands for law in own]
        sums = self.sums_insured
        sums = [known(law.bound().support()[1]) for law in laws] if sums is None else sums
        if len(sums) != len(laws) or np.isinf(sums := move(as_numbers("sums", sums), host)).any():
            raise ValueError(
                f"a surplus needs the sum insured of each of the {len(laws):,} bands; limit their "
                "claims, or give one for each as sums_insured"
            )
        shares = self._shares(np.maximum(sums, 1e-300))
        claims = map(_part, laws, (1 - shares if which == "net" else shares).tolist())
        compounds = [
            Compound(compound.frequency, Mixture([next(claims) for _ in own], weights))
            for compound, (weights, own) in zip(parts, bands, strict=True)
        ]
        return compounds[0] if len(compounds) == 1 else CompoundSum(compounds)

    def on_its_side(self) -> Contract:
        return QuotaShare(1.0, self.premium, **self.adjustments())


def _part(law: Severity, share: float) -> Severity:
    if type(law) is MBBEFD and share:  # these are evaluated together
        return MBBEFD(law.b, law.g, law.scale * share)
    return Scaled(law, share) if share else Fixed(0)
