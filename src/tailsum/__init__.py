"""Aggregate loss distributions, with errors, on NumPy, CuPy and JAX.

The names listed here are the public interface. Everything else may change.
"""

from tailsum import approx, distortions, evt, plot, targets
from tailsum._version import __version__
from tailsum.calibration.calibrate import calibrate
from tailsum.calibration.sensitivities import sensitivities
from tailsum.compression.forms import compress
from tailsum.compression.tabulation import quantile_table
from tailsum.core.checks import AccuracyWarning, BeyondGridError, ClaimsWarning, FitWarning
from tailsum.distributions.combinators.layer import Layer
from tailsum.distributions.combinators.mapped import Exponentiated, Scaled, Shifted
from tailsum.distributions.combinators.pert import PERT
from tailsum.distributions.combinators.powered import Powered
from tailsum.distributions.combinators.spliced import Spliced
from tailsum.distributions.combinators.truncated import Truncated
from tailsum.distributions.combinators.zero_inflated import ZeroInflated
from tailsum.distributions.count import Count
from tailsum.distributions.counts.mixed_poisson import MixedPoisson
from tailsum.distributions.counts.panjer_class import (
    Binomial,
    FixedCount,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from tailsum.distributions.counts.tabulated import TabulatedCount
from tailsum.distributions.counts.zero_modified import (
    ExtendedNegativeBinomial,
    Logarithmic,
    ZeroModified,
    ZeroTruncated,
    ab_count,
)
from tailsum.distributions.custom import by_pgf, by_survival  # noqa: F401 (they register)
from tailsum.distributions.custom.declaring import parameter
from tailsum.distributions.mixtures.continuous import ContinuousMixture
from tailsum.distributions.mixtures.finite import Mixture
from tailsum.distributions.scipy_laws.adapters import from_scipy
from tailsum.distributions.severities.empirical import Empirical, Fixed
from tailsum.distributions.severities.extreme_value import GEV
from tailsum.distributions.severities.gaussian import InverseGaussian, Normal
from tailsum.distributions.severities.generalized_pareto import GPD, Exponential, Lomax, Pareto
from tailsum.distributions.severities.light_tailed import Beta, Gamma, Lognormal, Uniform, Weibull
from tailsum.distributions.severities.mbbefd import MBBEFD
from tailsum.distributions.severities.power_tailed import (
    Burr,
    Frechet,
    InverseGamma,
    Levy,
    LogGamma,
    LogLogistic,
)
from tailsum.distributions.severities.tweedie import Tweedie
from tailsum.distributions.severity import Severity
from tailsum.engines.fft import choose_grid, fft
from tailsum.engines.measures import quantile, tvar
from tailsum.engines.panjer import panjer
from tailsum.engines.simulation import simulate
from tailsum.engines.simulation.conditional import simulate_tail
from tailsum.fitting.copulas import fit_copula
from tailsum.fitting.counts import dispersion_test, fit_counts, poisson_gamma_update, yearly_counts
from tailsum.fitting.goodness import goodness_of_fit
from tailsum.fitting.regression.policies import policy_model
from tailsum.fitting.regression.result import Regression
from tailsum.fitting.result import Fit
from tailsum.fitting.selection import bootstrap_quantile, fitted_model, rank_fits
from tailsum.fitting.severities import fit, log_likelihood
from tailsum.io.claims import read_claims
from tailsum.io.events import read_events
from tailsum.io.exports import export
from tailsum.io.model_file import read_model
from tailsum.io.model_writer import write_model
from tailsum.io.profiles import read_profile
from tailsum.io.saved import load, save
from tailsum.modeling.drawing import predictive_model
from tailsum.modeling.experience import experience_rating
from tailsum.modeling.inflation import as_if, claims_inflation
from tailsum.models.compound import Compound, CompoundSum
from tailsum.models.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from tailsum.models.copulas.base import ComonotoneCopula, IndependentCopula
from tailsum.models.copulas.elliptical import GaussianCopula, StudentTCopula
from tailsum.models.covers.contracts import XL, Program, QuotaShare, StopLoss, Tower
from tailsum.models.drivers.driven import Driven
from tailsum.models.drivers.factor import Factor
from tailsum.models.events.table import EventTable
from tailsum.models.events.years import YearTable
from tailsum.models.portfolio import Portfolio
from tailsum.models.profiles import Surplus, exposure_model
from tailsum.models.treaties.reinsured import Reinsured
from tailsum.pricing.capital import capital
from tailsum.pricing.capital.variants import compare_programs
from tailsum.pricing.exceedance import exceedance
from tailsum.pricing.expectations import expected
from tailsum.pricing.exposure import band_losses
from tailsum.pricing.premiums import distortion_premium, implied_distortion
from tailsum.pricing.prices import attachment_point, price
from tailsum.reporting import report
from tailsum.results.estimate import Estimate
from tailsum.results.grid import Grid
from tailsum.results.years import Years
from tailsum_backends import Backend, BackendError, get_backend

__all__ = [
    "GEV",
    "GPD",
    "MBBEFD",
    "PERT",
    "XL",
    "AccuracyWarning",
    "Backend",
    "BackendError",
    "Beta",
    "BeyondGridError",
    "Binomial",
    "Burr",
    "ClaimsWarning",
    "ClaytonCopula",
    "ComonotoneCopula",
    "Compound",
    "CompoundSum",
    "ContinuousMixture",
    "Count",
    "Driven",
    "Empirical",
    "Estimate",
    "EventTable",
    "Exponential",
    "Exponentiated",
    "ExtendedNegativeBinomial",
    "Factor",
    "Fit",
    "FitWarning",
    "Fixed",
    "FixedCount",
    "FrankCopula",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "Grid",
    "GumbelCopula",
    "IndependentCopula",
    "InverseGamma",
    "InverseGaussian",
    "Layer",
    "Levy",
    "LogGamma",
    "LogLogistic",
    "Logarithmic",
    "Lognormal",
    "Lomax",
    "MixedPoisson",
    "Mixture",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Portfolio",
    "Powered",
    "Program",
    "QuotaShare",
    "Regression",
    "Reinsured",
    "Scaled",
    "Severity",
    "Shifted",
    "Spliced",
    "StopLoss",
    "StudentTCopula",
    "Surplus",
    "TabulatedCount",
    "Tower",
    "Truncated",
    "Tweedie",
    "Uniform",
    "Weibull",
    "YearTable",
    "Years",
    "ZeroInflated",
    "ZeroModified",
    "ZeroTruncated",
    "__version__",
    "ab_count",
    "approx",
    "as_if",
    "attachment_point",
    "band_losses",
    "bootstrap_quantile",
    "calibrate",
    "capital",
    "choose_grid",
    "claims_inflation",
    "compare_programs",
    "compress",
    "dispersion_test",
    "distortion_premium",
    "distortions",
    "evt",
    "exceedance",
    "expected",
    "experience_rating",
    "export",
    "exposure_model",
    "fft",
    "fit",
    "fit_copula",
    "fit_counts",
    "fitted_model",
    "from_scipy",
    "get_backend",
    "goodness_of_fit",
    "implied_distortion",
    "load",
    "log_likelihood",
    "panjer",
    "parameter",
    "plot",
    "poisson_gamma_update",
    "policy_model",
    "predictive_model",
    "price",
    "quantile",
    "quantile_table",
    "rank_fits",
    "read_claims",
    "read_events",
    "read_model",
    "read_profile",
    "report",
    "save",
    "sensitivities",
    "simulate",
    "simulate_tail",
    "targets",
    "tvar",
    "write_model",
    "yearly_counts",
]
