"""Aggregate loss distributions, with errors, on NumPy, CuPy and JAX.

The names listed here are the public interface. Everything else may change.
"""

from tailsum._checks import AccuracyWarning, BeyondGridError
from tailsum._version import __version__
from tailsum.distributions.counts import (
    Binomial,
    NegativeBinomial,
    Poisson,
    ZeroModified,
    ZeroTruncated,
)
from tailsum.distributions.empirical import Empirical
from tailsum.distributions.families import (
    GPD,
    Burr,
    Exponential,
    Gamma,
    Levy,
    Lognormal,
    Lomax,
    Pareto,
    Weibull,
)
from tailsum.distributions.mixture import Mixture
from tailsum.distributions.spliced import Spliced
from tailsum.engines.fft import fft
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.monte_carlo import simulate
from tailsum.io.model_file import read_model
from tailsum.models.compound import Compound
from tailsum.results.estimate import Estimate
from tailsum.results.grid import Grid
from tailsum.results.years import Years
from tailsum_backends import Backend, BackendError, get_backend

__all__ = [
    "GPD",
    "AccuracyWarning",
    "Backend",
    "BackendError",
    "BeyondGridError",
    "Binomial",
    "Burr",
    "Compound",
    "Empirical",
    "Estimate",
    "Exponential",
    "Gamma",
    "Grid",
    "Levy",
    "Lognormal",
    "Lomax",
    "Mixture",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "Spliced",
    "Weibull",
    "Years",
    "ZeroModified",
    "ZeroTruncated",
    "__version__",
    "fft",
    "get_backend",
    "quantile",
    "read_model",
    "simulate",
    "tvar",
]
