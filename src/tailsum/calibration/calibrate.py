"""Fitting chosen parameters of a model to targets, by gradient."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailsum.calibration.named import ByName, continuous_parameters, replaced
from tailsum.calibration.targets import Data, Figure
from tailsum.core.checks import FitWarning, brief, warn
from tailsum.core.placement import on_own_device
from tailsum.core.progress import watched
from tailsum.core.text import aligned
from tailsum.engines.limits import check_model, on_host
from tailsum.fitting.search.coordinates import from_line, to_line
from tailsum.models.compound import Model
from tailsum.results.estimate import to_digits
from tailsum.results.tabular import Record, Tabular
from tailsum_backends import Array, Backend, host
from tailsum_backends.autodiff import value_and_jacobian

# A step that takes this share off the residuals is still far from their least.
_LARGE_GAIN = 0.1
# Figures are good to 1e-6, so a search ends well within that.
_SETTLED = 1e-7
# The status with which SciPy says that its steps grew too short.
_SHORT_STEP = 3


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration(Tabular):
    """A calibrated model, as `calibrate` returns it. Printed, it is a report.

    Attributes
    ----------
    model : model
        The whole model, with the fitted values in place.
    params : mapping
        The parameters that were fitted, by name.
    targets : list
        The targets, in the order given.
    residuals : array
        For each target, the model's figure over the target's, less 1. For data it is NaN.
    loglik : float
        The sum of the log-likelihoods of the data.
    converged : bool
        Whether the search settled.
    unidentified : list of str
        The parameters that can move without changing the fit.
    """

    model: Model
    params: ByName[float]
    targets: list[Figure | Data]
    residuals: Array
    loglik: float
    converged: bool
    unidentified: list[str]

    def records(self) -> list[Record]:
        pairs = zip(self.targets, self.residuals, strict=True)
        rows: list[Record] = [{"name": name, "value": own} for name, own in self.params.items()]
        return rows + [{"name": repr(target), "residual": own} for target, own in pairs]

    def notes(self) -> list[str]:
        return [self._verdict() or "converged"]

    def __repr__(self) -> str:
        rows = [[name, to_digits(value, 6)] for name, value in self.params.items()]
        for target, residual in zip(self.targets, self.residuals, strict=True):
            rows.append(
                [
                    repr(target),
                    "by likelihood" if isinstance(target, Data) else f"{residual:+.2%} off",
                ]
            )
        return "\n".join([*aligned(rows), self._verdict() or "converged"])

    def _verdict(self) -> str:
        problems = [] if self.converged else ["the calibration did not converge; try another start"]
        if self.unidentified:
            names = ", ".join(self.unidentified)
            problems.append(
                f"the targets do not identify {names}; add a target, or fit fewer parameters"
            )
        return "; ".join(problems)


@on_own_device
@watched("calibrating")
def calibrate(
    model: Model, targets: Sequence[Figure | Data], parameters: Sequence[str] | None = None
) -> Calibration:
    """Adjust a model's parameters until it matches given figures, data or both.

    The search minimizes half the sum of the squares of each figure's log(model/target)/error, less
    the log-likelihoods of the data. Grids are chosen anew at every step.

    Parameters
    ----------
    model : Compound or CompoundSum
        The model, whose own values are where the search starts.
    targets : list
        What to match, from `ts.targets`: a VaR, a mean, a scenario, claims and so on.
    parameters : list of str, optional
        The names of the parameters to fit. By default these are all the continuous ones, except any
        that sits at an end of its range.

    Returns
    -------
    Calibration
        The fitted `model`, with its `params` and the `residuals` of the targets.

    Examples
    --------
    >>> start = ts.Compound(ts.Poisson(10), ts.Gamma(2, 500))
    >>> found = ts.calibrate(start, [ts.targets.Mean(25_000)], ["rate"])
    >>> round(float(found.params["rate"]), 2)
    25.0
    """
    check_model(model, "calibrate")
    targets = list(targets) if isinstance(targets, Sequence) else [targets]
    if not targets or not all(isinstance(target, (Figure, Data)) for target in targets):
        raise TypeError(
            f"targets must be a list of one or more of ts.targets, got {brief(targets)}"
        )
    problem = _Problem(on_host(model, "calibrate").unbound(), parameters)
    figures = [target for target in targets if isinstance(target, Figure)]
    data = [target for target in targets if isinstance(target, Data)]
    point, rough = (
        problem.start,
        [*figures, *(figure for source in data for figure in source.rough_figures())],
    )
    evaluate = functools.partial(problem.evaluate, figures, data)
    evaluate(point, strict=True)
    if rough:
        point = _least_squares(functools.partial(problem.evaluate, rough, []), point, rough)
    if data:
        point = _with_likelihood(evaluate, point)
    values, slopes = evaluate(point)
    information = slopes[:-1].T @ slopes[:-1]
    if data:
        steps = 1e-3 * np.eye(point.size)
        bends = (
            np.array([evaluate(point - h)[1][-1] - evaluate(point + h)[1][-1] for h in steps])
            / 2e-3
        )
        # A location's coordinate bends by an amount that depends on the unit of money.
        bends += np.diag(slopes[-1] * problem.bend_of_locations(point))
        information = information + np.nan_to_num(bends + bends.T) / 2
    gradient = values[:-1] @ slopes[:-1] - slopes[-1]
    loose, gain = _diagnosis(information, gradient, 1e-6 if data else 1e-10)
    # A quantile of claims on a lattice moves in steps, so the search cannot see which way to go.
    stuck = np.any((np.abs(values[:-1]) > 1) & ~slopes[:-1].any(axis=1))
    fitted = problem.at(point)
    residuals = iter(np.expm1(values[:-1] * [figure.error for figure in figures]))
    result = Calibration(
        fitted,
        ByName({name: continuous_parameters(fitted)[name][0] for name in problem.domains}),
        targets,
        np.array([math.nan if isinstance(target, Data) else next(residuals) for target in targets]),
        float(values[-1]),
        bool(gain < 1e-3 * (1 + values[:-1] @ values[:-1] / 100) and not stuck),
        [name for name, flag in zip(problem.domains, loose, strict=True) if flag],
    )
    if verdict := result._verdict():
        warn(verdict, FitWarning)
    return result


class _Problem:
    """The chosen parameters, as a point with no bounds."""

    def __init__(self, model: Model, parameters: Sequence[str] | None) -> None:
        self._model, known = model, ByName(continuous_parameters(model))
        if parameters is None:
            # One that sits on the end of its domain, such as a threshold of 0, is a choice of form.
            last = {name.rpartition("[")[0]: name for name in known if name.endswith("]")}
            parameters = [
                n for n, (v, d) in known.items() if d.low < v < d.high and n not in last.values()
            ]
        try:
            names = [
                known.full_name(name)
                for name in ([parameters] if isinstance(parameters, str) else parameters)
            ]
        except KeyError as error:
            raise ValueError(error.args[0]) from None
        self.domains = {name: known[name][1] for name in names}
        if not names:
            raise ValueError("parameters must name one parameter or more, got none")
        for name, domain in self.domains.items():
            if not domain.low < known[name][0] < domain.high:
                raise ValueError(
                    f"{name} starts at {known[name][0]:g}, the end of its range; start it inside"
                )
        self.start = np.array(
            [to_line(domain, known[name][0]) for name, domain in self.domains.items()]
        )
        self._last: _Evaluation | None = None

    def _values(self, point: Array) -> Array:
        return np.array(
            [from_line(domain, v) for domain, v in zip(self.domains.values(), point, strict=True)]
        )

    def bend_of_locations(self, point: Array) -> Array:
        """Each unbounded parameter's second derivative in its coordinate, over its first."""
        low, middle, high = (self._values(point + h) for h in (-1e-3, 0.0, 1e-3))
        is_free = [domain.low == -math.inf for domain in self.domains.values()]
        return np.where(is_free, 2e3 * (high - 2 * middle + low) / (high - low), 0.0)

    def at(self, point: Array) -> Model:
        return replaced(
            self._model, dict(zip(self.domains, self._values(point).tolist(), strict=True))
        ).unbound()

    def evaluate(
        self, figures: list[Figure], data: list[Data], point: Array, strict: bool = False
    ) -> tuple[Array, Array]:
        """Each figure's scaled residual and then the log-likelihood, with their derivatives."""
        key = len(figures), len(data)
        last = self._last if self._last and self._last.key == key else None
        if last is None or not np.array_equal(last.point, point):
            try:
                with np.errstate(all="ignore"):
                    found = self._found(figures, data, point, last)
            except ValueError:
                if strict:
                    raise
                # The optimizers step back from a point like this.
                found = np.append(np.full(key[0], 1e8), -1e16), np.zeros((key[0] + 1, point.size))
            last = self._last = _Evaluation(key, point.copy(), *found)
        return last.values, last.slopes

    def _found(
        self, figures: list[Figure], data: list[Data], point: Array, last: _Evaluation | None
    ) -> tuple[Array, Array]:
        def terms(model: Model) -> list[Array]:
            ratios = ((f.figure_of(model) / f.wanted_value, f.error) for f in figures)
            likelihood = sum((source.log_likelihood(model) for source in data), 0.0)
            return [*(model.xp.log(ratio) / error for ratio, error in ratios), likelihood]

        def moved(backend: Backend, values: Array) -> list[Array]:
            changes = dict(zip(self.domains, backend.xp.unstack(values), strict=True))
            return terms(replaced(self._model, changes).on(backend))

        plain = self.at(point)  # parameters that do not fit together raise here
        # While steps gain much, and as foreseen, Broyden's update of the derivatives will do.
        if last and not data:
            step = point - last.point
            foreseen = last.values + last.slopes @ step
            if last.gain(foreseen) > _LARGE_GAIN:
                values = np.array(terms(plain.on(host)))
                if last.gain(values) > last.gain(foreseen) / 2:
                    return values, last.slopes + np.outer(values - foreseen, step / (step @ step))
        values, slopes = value_and_jacobian(moved, self._values(point))
        if (bad := ~np.isfinite(values + slopes.sum(axis=1))).any():
            target = [*figures, data][int(np.argmax(bad))]
            raise ValueError(
                f"the starting model gives zero or infinity for {target}; start nearer"
            )
        return values, slopes * (self._values(point + 1e-6) - self._values(point - 1e-6)) / 2e-6


class _Evaluation(NamedTuple):
    key: tuple[int, int]
    point: Array
    values: Array
    slopes: Array

    def gain(self, values: Array) -> float:
        """The share by which these residuals are smaller."""
        return float(1 - np.linalg.norm(values) / np.linalg.norm(self.values))


Evaluate = Callable[[Array], tuple[Array, Array]]


def _least_squares(evaluate: Evaluate, start: Array, figures: list[Figure]) -> Array:
    from scipy.optimize import least_squares

    # Measured from the start, so that the first step is of order one whatever the unit of money.
    def part(which: int, move: Array) -> Array:
        return evaluate(start + move)[which][:-1]

    residuals, slopes = (functools.partial(part, which) for which in (0, 1))
    gtol = _SETTLED / max(figure.error for figure in figures) ** 2
    settings: Any = {"xtol": 1e-7, "ftol": 1e-9, "gtol": gtol, "max_nfev": 200}
    found = least_squares(residuals, 0 * start, slopes, **settings)
    if found.status == _SHORT_STEP:  # as it may be from updated derivatives, which are now redone
        found = least_squares(residuals, found.x, slopes, **settings)
    return start + found.x


def _with_likelihood(evaluate: Evaluate, start: Array) -> Array:
    from scipy.optimize import minimize

    def cost(point: Array) -> tuple[float, Array]:
        values, slopes = evaluate(point)
        return float(values[:-1] @ values[:-1] / 2 - values[-1]), values[:-1] @ slopes[
            :-1
        ] - slopes[-1]

    return minimize(cost, start, jac=True, method="BFGS", options={"gtol": 1e-4, "maxiter": 200}).x


def _diagnosis(information: Array, gradient: Array, flat: float) -> tuple[Array, float]:
    """Which parameters lie along a flat direction, and what one more Newton step would gain."""
    sizes = np.sqrt(np.abs(np.diag(information)))
    sizes = np.where(sizes > 1e-6 * sizes.max(), sizes, math.inf)
    curvatures, axes = np.linalg.eigh(information / np.outer(sizes, sizes))
    firm = curvatures > flat
    gain = np.sum(((gradient / sizes) @ axes[:, firm]) ** 2 / curvatures[firm]) / 2
    return np.sum(axes[:, ~firm] ** 2, axis=1) > 1e-3, float(gain)
