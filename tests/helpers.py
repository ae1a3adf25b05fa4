import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tailsum as ts
from tailsum_backends import backend_of

ROOT = Path(__file__).parents[1]
STANDARD = ts.Compound(ts.Poisson(100), ts.Lognormal(0, 2))


def slow_except(names, *quick):
    """Parameters for a test that compiles much, of which `make test` runs only a few."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def python(code, **environment):
    """What a fresh process prints. It can import from this folder."""
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    environment = {**os.environ, "PYTHONPATH": path, **environment}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, env=environment
    )
    return done.stdout.strip() + done.stderr.strip()


def host(array):
    return np.asarray(backend_of([array]).to_numpy(array))


def close(actual, expected, rtol, atol=0.0):
    np.testing.assert_allclose(host(actual), expected, rtol=rtol, atol=atol)


def agrees(estimate, published, rtol=1e-6):
    """The error meets the tolerance, and covers figures that are given as rounded text."""
    texts = np.atleast_1d(published)
    half_digit = np.array([0.5 * 10.0 ** -len(text.partition(".")[2]) for text in texts])
    value, error = host(estimate.value), host(estimate.error)
    assert np.all(error <= rtol * value)
    assert np.all(np.abs(value - texts.astype(float)) <= error + half_digit), estimate
