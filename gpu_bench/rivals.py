"""The peers' ways to the jobs of `jobs.py`. Their own Python runs this, with a job on its input.

Each takes the job's numbers, the right answer and a fineness, and gives its figure. The answer is
for choosing a grid, which a user would have to do by trial.
"""

import json
import sys
import time
import warnings
from importlib.metadata import version

import numpy as np


def _gemact(spec, fineness):
    from gemact import Frequency, Layer, LossModel, PolicyStructure, Severity

    layer = Layer(
        cover=spec["limit"],
        deductible=spec["attachment"],
        aggr_deductible=spec["deductible"],
        n_reinst=len(spec["rates"]),
        reinst_percentage=np.array(spec["rates"]),
    )
    return LossModel(
        Severity("lognormal", {"scale": np.exp(spec["mu"]), "shape": spec["sigma"]}),
        Frequency("poisson", {"mu": spec["rate"]}),
        PolicyStructure(layers=layer),
        aggr_loss_dist_method="fft",
        n_sev_discr_nodes=2 ** (8 + 2 * fineness),
        n_aggr_dist_nodes=2 ** (13 + 2 * fineness),
    )


def premium(spec, _, fineness):
    return _gemact(spec, fineness).pure_premium_dist[0]


def _steps(spec, fineness):
    law = _gemact(spec, fineness).dist[0]
    return np.append(0, law.nodes), np.append(1, np.clip(1 - law.cumprobs, 0, 1))[:-1]


def grid(spec, _, fineness):
    points, survival = _steps(spec, fineness)
    return np.diff(np.minimum(points, spec["limit"])) @ survival


def distorted(spec, _, fineness):
    points, survival = _steps(spec, fineness)
    return np.diff(points) @ np.sqrt(survival)


def _aggregate(program, spec, answer, fineness):
    from aggregate import build

    log2 = 14 + 3 * fineness
    step = 2.0 ** np.ceil(np.log2(2 * answer) - log2)
    return build(f"agg A {program} poisson", log2=log2, bs=step, normalize=False).q(spec["level"])


def _vector(numbers):
    return f"[{' '.join(np.format_float_positional(x, trim='-') for x in numbers)}]"


def profile(spec, *rest):
    law = f"{np.exp(spec['mu'])} * lognorm {spec['sigma']}"
    return _aggregate(
        f"{_vector(spec['rates'])} claims {_vector(spec['limits'])} xs 0 sev {law}", spec, *rest
    )


def _mixed(spec, law):
    rate = sum(spec["rates"])
    return f"{rate} claims sev {law} wts {_vector(np.divide(spec['rates'], rate))}"


def events(spec, *rest):
    law = f"{_vector(spec['scales'])} * beta {_vector(spec['a'])} {_vector(spec['b'])}"
    return _aggregate(_mixed(spec, law), spec, *rest)


def fixed_events(spec, answer, fineness):
    """By its constructor, as its own language takes minutes to parse so many amounts."""
    from aggregate import Aggregate

    amounts, places = np.unique(spec["amounts"], return_inverse=True)
    rates, log2 = np.bincount(places, spec["rates"]), 14 + 3 * fineness
    law = {"sev_name": "dhistogram", "sev_xs": amounts, "sev_ps": rates / rates.sum()}
    model = Aggregate("A", exp_en=rates.sum(), freq_name="poisson", **law)
    model.update(log2=log2, bs=2.0 ** np.ceil(np.log2(4 * answer) - log2), normalize=False)
    return model.q(spec["level"])


def lines(spec, *rest):
    law = f"{_vector(np.exp(spec['mus']))} * lognorm {_vector(spec['sigmas'])}"
    return _aggregate(_mixed(spec, law), spec, *rest)


def observed(spec, *rest):
    return _aggregate(f"{spec['rate']} claims dsev {_vector(spec['amounts'])}", spec, *rest)


def peaked(spec, *rest):
    return _aggregate(f"{spec['rate']} claims sev 10000 * gamma {spec['shape']}", spec, *rest)


def best(name, spec, answer):
    """The first grid that is right to 1e-6; failing that the best, among those of a few seconds."""
    tried = []
    for fineness in range(4):
        start = time.process_time()
        error = abs(float(globals()[name](spec, answer, fineness)) / answer - 1)
        tried.append((error, time.process_time() - start))
        if error <= 1e-6 or tried[-1][1] > 1.5:
            break
    return min(tried)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, cases = json.load(sys.stdin)
    globals()[name](*cases[0], 0)  # so that no import is timed
    tool = "gemact" if name in ("premium", "grid", "distorted") else "aggregate"
    print(json.dumps([f"{tool} {version(tool)}", [best(name, *case) for case in cases]]))
