import re

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import tailsum as ts
from helpers import ROOT, STANDARD, close, python


def test_the_name_then_the_arrays_then_the_environment(monkeypatch):
    monkeypatch.setenv("TAILSUM_BACKEND", "jax")
    assert ts.get_backend("cpu", jnp.ones(1)).name == "numpy"
    assert ts.get_backend(None, np.ones(1)).name == "numpy"
    assert ts.get_backend().name == "jax"
    monkeypatch.setenv("TAILSUM_BACKEND", "torch")
    assert ts.get_backend(None, jnp.ones(1)).name == "jax"
    with pytest.raises(ts.BackendError, match="TAILSUM_BACKEND must be one of"):
        ts.simulate(STANDARD, 1)


def test_without_a_gpu():
    said = python(
        "import os; os.environ['CUDA_VISIBLE_DEVICES'] = ''\n"
        "import tailsum as ts\n"
        "for name in ('auto', 'gpu', 'cupy'):\n"
        "    try: print(ts.get_backend(name))\n"
        "    except ts.BackendError as error: print(error)"
    )
    assert re.search(r"numpy on cpu\nno GPU is usable.*\ncupy (cannot use a GPU|is not inst)", said)


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "jax", "cupy", "dask", "pandas", "matplotlib", "pyarrow"}
    assert python(f"import sys, tailsum, tailsum.cli; print({heavy} & set(sys.modules))") == "set()"


def test_everything_works_without_numba():
    said = python(
        "import sys; sys.modules['numba'] = sys.modules['jax'] = None\n"
        "import numpy, tailsum as ts\n"
        "model = ts.Compound(ts.Poisson(2), ts.Exponential(1))\n"
        "print(ts.simulate(model, 9).kernel, ts.fft(model).quantile(numpy.zeros(2**18)).size)\n"
        "for settings in ({'kernel': 'fused'}, {'backend': 'jax'}):\n"
        "    try: ts.simulate(model, 9, **settings)\n"
        "    except ts.BackendError as error: print(error)"
    )
    assert said.startswith("portable 262144")
    assert "install numba" in said
    assert "install tailsum[jax]" in said


def test_kernels_are_cached_on_disk():
    code = (
        "import tailsum as ts; ts.simulate(ts.Compound(ts.Poisson(2), ts.Exponential(1)), 9)\n"
        "from tailsum_backends.numpy_backend.totals import draw_totals\n"
        "print(len(draw_totals.stats.cache_hits))"
    )
    ts.simulate(STANDARD, 1)
    assert python(code) == "1"


@pytest.mark.slow
def test_the_manuals_advice_keeps_every_jax_program(tmp_path):
    advice = dict(
        re.findall(
            r"^export (JAX_\w+)=(.*)",
            (ROOT / "docs/reference/backends.md").read_text("utf-8"),
            re.M,
        )
    )
    code = """
import collections, jax, tailsum as ts
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
ts.Lomax(3, 2).tvar(jax.numpy.array(0.9))
print(events["compile_requests_use_cache"], events["cache_hits"])
"""
    assert "JAX_COMPILATION_CACHE_DIR" in advice
    advice |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_X64": "1"}
    (wanted, found), again = (list(map(int, python(code, **advice).split())) for _ in range(2))
    assert wanted > 10 > found
    assert again == [wanted, wanted]


def test_jax_in_float32_gives_the_fix(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    said = python("import tailsum as ts, jax.numpy as jnp; ts.Exponential(1).sf(jnp.ones(1))")
    assert 'jax.config.update("jax_enable_x64", True)' in said


def test_segment_sums_keep_small_values_beside_huge_ones(backend):
    segments = backend.asarray([0, 0, 2, 2, 2], backend.xp.int64)
    sums = backend.segment_sum(backend.asarray([1e300, 1.0, 1.0, 2.0, 3.0]), segments, 4)
    close(sums, [1e300, 0, 6, 0], 0)


def test_lookup_with_repeated_keys(backend):
    keys, values = backend.asarray([0.0, 1.0, 1.0, 3.0]), backend.asarray([0.0, 10.0, 20.0, 40.0])
    for copies in (1, 2**16):
        at = backend.asarray(np.tile([-1, 0.5, 1, 2, 4], copies))
        close(backend.lookup(keys, values, at), np.tile([0, 5, 10, 30, 40], copies), 0)


def test_incomplete_gamma_and_beta_functions(backend):
    shapes, scores = [0.01, 0.5, 3, 40, 2000], [-8, -1, 0.1, 2, 9]
    a, b, z = (np.ravel(x) for x in np.meshgrid(shapes, [0.05, 2, 300], scores))
    x = a * np.exp(z / np.sqrt(a + 0.3))
    for upper in (False, True):
        ends = [(u, mp.inf) if upper else (0, u) for u in x]
        exact = [
            float(mp.gammainc(s, *end, regularized=True)) for s, end in zip(a, ends, strict=True)
        ]
        close(
            backend.special.gamma_tail(backend.asarray(a), backend.asarray(x), upper),
            exact,
            1e-11,
            1e-280,
        )
    rest = np.round(2**40 / (1 + x / b)) / 2**40
    found = backend.special.betainc(*map(backend.asarray, (a, b, 1 - rest, rest)))
    close(found, special.betainc(a, b, 1 - rest), 1e-10, 1e-280)
