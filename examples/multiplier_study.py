"""Raubenheimer, de Jongh and Lombard's comparison of estimates of a year's high quantiles.

Each sample is ten years of Burr claims. Each method estimates the quantiles from it, and is judged
against the FFT of the true model. docs/reference/study.md discusses the results.
"""

import argparse
import csv
import itertools
import multiprocessing
import warnings
from pathlib import Path

import numpy as np

import tailsum as ts

# The authors give only the extreme value indices, 1/(alpha × tau). These shapes have them.
SHAPES = [(5, 0.6), (2, 0.6), (1, 1), (1.5, 0.5), (0.3, 1.8), (0.17, 2.5)]
RATES = [10, 20, 50, 100, 200, 500]
LEVELS = 1 - np.array([0.05, 0.025, 0.01, 0.005, 0.001])
GAMMA_STARS = [0.1, 0.05, 0.025, 0.01]
YEARS_OBSERVED = 10
KINDS = ["Monte Carlo", "single loss", *(f"multiplier {star}" for star in GAMMA_STARS)]
METHODS = [f"{variant} {kind}" for variant in ("fitted", "empirical") for kind in KINDS]
SHOWN = [i for i, name in enumerate(METHODS) if name.endswith(("Carlo", "loss", " 0.01"))]


def estimates(shape, rate, seed, years):
    """Each method's quantiles from one sample, and whether its fit ended on a boundary."""
    count = ts.Poisson(rate)
    size = int(count.scaled(YEARS_OBSERVED).sample(1, seed=3 * seed)[0])
    claims = ts.Burr(*shape, 1).sample(size, seed=3 * seed + 1, backend="numpy")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.FitWarning)
        fit = ts.fit(ts.Burr, claims)
    fitted, empirical = (ts.Compound(count, x) for x in (fit.distribution, ts.Empirical(claims)))
    index = fit.distribution.extreme_value_index()

    def simulated_and_single(model):
        sample = ts.simulate(model, years, seed=3 * seed + 2, backend="numpy", threads=1)
        return [sample.quantile(LEVELS), ts.approx.single_loss(model, LEVELS)]

    found = [
        *simulated_and_single(fitted),
        *(ts.approx.multiplier(fitted, LEVELS, anchor=1 - star) for star in GAMMA_STARS),
        *simulated_and_single(empirical),
        *(from_claims(claims, rate, star, index) for star in GAMMA_STARS),
    ]
    return found, bool(fit.message)


def from_claims(claims, rate, star, index):
    if len(claims) * star < 1:  # the anchor would be the largest claim, or beyond it
        return np.full(LEVELS.size, np.nan)
    return ts.approx.multiplier_from_claims(claims, rate, LEVELS, anchor=1 - star, index=index)


def judge(shape, rate, found):
    """MARD, and the coefficient of variation over fitted Monte Carlo's, by method and level."""
    truth = ts.quantile(ts.Compound(ts.Poisson(rate), ts.Burr(*shape, 1)), LEVELS).value
    variation = np.nanstd(found, axis=0) / np.nanmean(found, axis=0)
    return np.nanmedian(np.abs(found / truth - 1), axis=0), variation / variation[0]


def study(samples, years):
    """An array by shape, rate, measure, method and level; and the number of boundary fits."""
    results, flagged = [], 0
    with multiprocessing.get_context("spawn").Pool() as pool:
        for cell, (shape, rate) in enumerate(itertools.product(SHAPES, RATES)):
            tasks = [(shape, rate, cell * 10**6 + j, years) for j in range(samples)]
            found, flags = zip(*pool.starmap(estimates, tasks, 1), strict=True)
            results.append(judge(shape, rate, np.array(found)))
            flagged += sum(flags)
            print(f"{cell + 1} of {len(SHAPES) * len(RATES)}", end="\r", flush=True)
    return np.reshape(results, (len(SHAPES), len(RATES), 2, len(METHODS), -1)), flagged


def print_table(results):
    """At 0.999, in the authors' nine classes: the median over two tails and two rates."""
    print("| Tail | Rate | " + " | ".join(METHODS[i] for i in SHOWN) + " |")
    print("|---" * (2 + len(SHOWN)) + "|")
    classes = list(enumerate(["low", "middle", "high"]))
    for (i, tail), (j, rate) in itertools.product(classes, classes):
        mard, variation = np.median(results[2 * i : 2 * i + 2, 2 * j : 2 * j + 2, ..., -1], (0, 1))
        cells = (f"{mard[k]:.2f} ({variation[k]:.1f})" for k in SHOWN)
        print(f"| {tail} | {rate} | {' | '.join(cells)} |")


def write_all(results, path):
    with path.open("w", newline="") as file:
        out = csv.writer(file)
        out.writerow(["alpha", "tau", "rate", "method", "level", "mard", "relative_variation"])
        for i, j, k, n in np.ndindex(results[:, :, 0].shape):
            out.writerow([*SHAPES[i], RATES[j], METHODS[k], LEVELS[n], *results[i, j, :, k, n]])


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 6), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for ax, (alpha, tau), own in zip(axes.flat, SHAPES, results, strict=True):
        for n, k in enumerate(SHOWN):
            style = {
                "color": f"C{n % 3}",
                "linestyle": "--" if n > 2 else "-",
                "marker": "oxs"[n % 3],
            }
            ax.loglog(RATES, own[:, 0, k, -1], label=METHODS[k], markersize=4, **style)
        ax.set_title(f"extreme value index {1 / (alpha * tau):.2f}")
        ax.set_xticks(RATES, map(str, RATES))
    for ax in axes[1]:
        ax.set_xlabel("claims a year")
    figure.supylabel("MARD of the 0.999 quantile")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--samples", type=int, default=20, help="for each model (default: 20)")
    size.add_argument("--full", action="store_true", help="1,000 samples, of 1e6 simulated years")
    parser.add_argument("--output", type=Path, default=Path("study"), help="a folder")
    options = parser.parse_args()
    if options.samples < 2:
        parser.error(f"--samples must be 2 or more, got {options.samples}")
    options.output.mkdir(exist_ok=True)
    samples, years = (1000, 10**6) if options.full else (options.samples, 10**5)
    results, flagged = study(samples, years)
    print(f"{samples:,} samples, {years:,} simulated years; {flagged} fits ended on a boundary")
    print_table(results)
    write_all(results, options.output / "study.csv")
    plot(results, options.output / "study.png")


if __name__ == "__main__":
    main()
