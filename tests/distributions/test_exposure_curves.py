"""The MBBEFD family, exposure curves and increased limit factors."""

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, optimize

import tailsum as ts
from helpers import close


@pytest.mark.parametrize(
    ("c", "mean", "curve"),
    [
        (1.5, 0.348547657, [0.209297328, 0.403820231, 0.549948879]),
        (3, 0.0871795677, [0.405559504, 0.600178936, 0.716344276]),
        (5, 0.012145653, [0.684936852, 0.83086386, 0.898083313]),
    ],
)
def test_swiss_res_curves(c, mean, curve, backend):
    law = ts.MBBEFD.swiss_re(backend.asarray(float(c)), 2e6)
    close(law.mean(), 2e6 * mean, 1e-8)
    close(law.exposure_curve(2e6 * np.array([0.1, 0.25, 0.4])), curve, 1e-8)


@pytest.mark.parametrize(
    ("b", "g"),
    [(1, 5), (1 + 1e-9, 5), (0.2, 5), (0.2 + 1e-10, 5), (3, 1 + 1e-9), (1e-40, 1e9), (1e8, 30)],
)
def test_the_limiting_cases_keep_their_digits(b, g):
    law, x = ts.MBBEFD(b, g), [1e-9, 0.3, 0.999999]
    with mp.workdps(120):
        b, g = mp.mpf(b) * (1 + mp.mpf(10) ** -40), mp.mpf(g)
        mean = mp.log(g * b) * (1 - b) / (mp.log(b) * (1 - g * b))
        sf = [(1 - b) / ((g - 1) * b ** (1 - mp.mpf(y)) + 1 - g * b) for y in x]
        curve = [mp.log(((g - 1) * b + (1 - g * b) * b**y) / (1 - b)) / mp.log(g * b) for y in x]
        close(law.cdf(x), [float(1 - own) for own in sf], 1e-12)
        close(law.limited_mean(x), [float(mean * own) for own in curve], 1e-12)
        close(law.stop_loss(x), [float(mean * (1 - own)) for own in curve], 1e-12)
    close(law.quantile(law.cdf(x[:2])), x[:2], 1e-9)
    close(law.pmf(1), float(1 / g), 1e-15)


@pytest.mark.parametrize("law", [ts.MBBEFD(0, 7, 3), ts.MBBEFD(2, 1, 3), ts.MBBEFD.swiss_re(0, 3)])
def test_every_loss_is_total(law):
    close(
        [law.mean(), law.var(), law.quantile(0.01), law.exposure_curve(1)],
        [3, 0, 3, 1 / 3],
        1e-14,
        1e-14,
    )


def test_its_moments_and_density():
    law = ts.MBBEFD.swiss_re(3)
    close(law.moment(2), integrate.quad(lambda x: 2 * x * law.sf(x), 0, 1)[0], 1e-9)
    close(integrate.quad(law.pdf, 0, 1)[0], 1 - 1 / law.g, 1e-9)


def test_a_fit_counts_total_losses_as_the_atom():
    x = ts.MBBEFD.swiss_re(2).sample(3000, seed=1)
    partial, total = x[x < 1], np.sum(x == 1)

    def cost(point):
        b, g = np.exp(point)
        power = b ** (1 - partial)
        density = (b - 1) * (g - 1) * np.log(b) * power / ((g - 1) * power + 1 - g * b) ** 2
        return total * np.log(g) - np.log(density).sum()

    best = optimize.minimize(cost, [2, 2], method="Nelder-Mead", options={"xatol": 1e-8})
    found = ts.fit(ts.MBBEFD, x)
    close([found.params["b"], found.params["g"], found.loglik], [*np.exp(best.x), -best.fun], 1e-5)


def test_a_fit_needs_to_know_what_a_total_loss_is():
    with pytest.raises(ValueError, match=r"largest is 1\.02; cap them"):
        ts.fit(ts.MBBEFD, [0.1, 0.3, 1, 1, 1.02])
    with pytest.raises(ValueError, match="do not mark it as censored"):
        ts.fit(ts.MBBEFD, [0.1, 0.3, 0.5, 1], censored=[0, 0, 0, 1])


def test_any_severity_has_a_curve_and_factors():
    law = ts.Pareto(1, 1)  # whose limited mean is 1 + log x
    close(law.increased_limit_factor([np.e, np.e**3], basic=np.e), [1, 2], 1e-12)
    close(law.exposure_curve([np.e, 1e9], limit=np.e**3), [0.5, 1], 1e-12)
    with pytest.raises(ValueError, match="limit must leave a mean claim"):
        law.exposure_curve(5)
