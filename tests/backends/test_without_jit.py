import os
import subprocess
import sys

CODE = """
import sys, numpy, tailsum as ts
model = ts.Compound(ts.Poisson(2), ts.Exponential(1))
years = ts.simulate(model, 1000, seed=1)
assert years.kernel == "portable"
assert numpy.array_equal(years.values, ts.simulate(model, 1000, seed=1, kernel="portable").values)
lines = ts.Portfolio({"a": ts.Gamma(2, 1), "b": ts.Lomax(3, 5)}, ts.GumbelCopula(1.5))
assert ts.simulate(lines, 100, seed=1).kernel == "portable"
ts.ClaytonCopula(2).sample(100, seed=1)
ts.simulate_tail(model, 10_000, seed=1)
ts.fft(model, step=0.1, size=512).quantile(numpy.zeros(2**18))
assert "tailsum_backends.numpy_backend.jit" not in sys.modules
try:
    ts.simulate(model, 9, kernel="fused")
except ts.BackendError as error:
    print(error)
"""


def test_with_numbas_compiler_off_all_that_uses_it_is_portable_and_says_so_once():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", CODE], env=environment, capture_output=True, text=True
    )
    reason = "NUMBA_DISABLE_JIT turns off Numba's compiler; unset it"
    assert done.stderr == f"tailsum: NumPy has only its portable kernel: {reason}\n"
    assert reason in done.stdout
