"""The simulation experiments of Vandewalle and Beirlant (2006), on Wang premiums from claims.

For samples from a Fréchet and a Burr law, it sets the median estimate and the root mean squared
error at each k beside the true premium. Run `python premium_experiments.py [picture.png]`.
"""

import sys

import numpy as np

import tailsum as ts

SIZE, SAMPLES = 500, 100
KS = np.arange(10, 300)
# Each law, and the retention: the amount that one claim in so many exceeds.
LAWS = {"Fréchet": (ts.Frechet(4, 1), 1.025 * SIZE), "Burr": (ts.Burr(1, 4, 1), SIZE)}
DISTORTIONS = {"net": ts.distortions.Net(), "dual power": ts.distortions.DualPower(1.366)}


def experiment(law, period, distortion):
    """The true premium, each sample's estimates at every k, and those at the k it chooses."""
    retention = law.isf(1 / period)
    truth = ts.distortion_premium(ts.Layer(law, retention), distortion).value
    samples = [law.sample(SIZE, seed=seed) for seed in range(SAMPLES)]
    paths = [ts.evt.premium(x, retention, KS, distortion=distortion).value for x in samples]
    chosen = [ts.evt.premium(x, retention, distortion=distortion) for x in samples]
    return truth, np.array(paths), chosen


def main(picture=None):
    if picture:
        from matplotlib.figure import Figure

        figure = Figure((14, 6), layout="constrained")
        columns = iter(figure.subplots(2, 4, sharex=True).T)
    for name, (law, period) in LAWS.items():
        for label, distortion in DISTORTIONS.items():
            truth, paths, chosen = experiment(law, period, distortion)
            errors = np.sqrt(np.mean((paths - truth) ** 2, axis=0))
            print(
                f"{name}, {label}: truth {truth:.5f}; least error at k = {KS[errors.argmin()]}; "
                f"median chosen k {np.median([p.k for p in chosen]):.0f}, "
                f"with median premium {np.median([p.value for p in chosen]):.5f}"
            )
            if picture:
                top, bottom = next(columns)
                top.plot(KS, np.median(paths, axis=0), label="median estimate")
                top.axhline(truth, color="black", linestyle="--", label="truth")
                top.set(title=f"{name}, {label}", ylabel="premium", ylim=(0, 4 * truth))
                top.legend()
                bottom.plot(KS, errors)
                bottom.set(xlabel="k", ylabel="root mean squared error", ylim=(0, 4 * truth))
    if picture:
        figure.savefig(picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
