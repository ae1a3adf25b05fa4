"""Work stays on the device that it was given, and a simulation can be shared among several."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import tailsum as ts
from helpers import ROOT, close, host, python
from simulated_gpu import counting
from tailsum.engines.simulation.runs import Task
from tailsum_backends import backend_of

TOWER = ts.Tower([ts.XL(2, 1, reinstatements=[1]), ts.XL(5, 3, aggregate_deductible=1)])


def model_with(rate=3.0, scale=2.0):
    return ts.Compound(ts.Poisson(rate), ts.Lomax(5, scale))


RISKS = {
    "plain": model_with(),
    "net": ts.Reinsured(model_with(), TOWER).net,
    "portfolio": ts.Portfolio({"a": ts.Lomax(3, 1), "b": ts.Poisson(3)}, ts.GaussianCopula(0.5)),
}


@pytest.fixture(params=["cupy", "jax"])
def library(request):
    """The backend's name, and what makes its second device the current one."""
    if request.param == "jax":
        return "jax", lambda: jax.default_device(jax.devices("cpu")[1])
    request.getfixturevalue("simulated")
    import cupy

    return "cupy", lambda: cupy.cuda.Device(1)


@pytest.fixture
def small_blocks(monkeypatch):
    """Years that are not kept go to the devices a block at a time, and a usual one is long."""
    monkeypatch.setattr(Task, "block_rows", 2**12)


def on_second(array):
    return backend_of([array]).device_name.endswith(":1")


MADE = {
    "years": lambda name: ts.simulate(model_with(), 3000, seed=1, backend=name),
    "streamed": lambda name: ts.simulate(model_with(), 3000, seed=1, backend=name, keep=False),
    "grid": lambda name: ts.fft(model_with(), step=0.05, size=2**12, backend=name),
    "law": lambda name: ts.Lomax(5, ts.get_backend(name).asarray(2.0)),
    "observed": lambda name: ts.Empirical(ts.get_backend(name).asarray(np.linspace(0.1, 9, 40))),
    "model": lambda name: model_with(scale=ts.get_backend(name).asarray(2.0)),
}
OF_ANY = {
    "variance": lambda risk: risk.var(),
    "quantile": lambda risk: ts.quantile(risk, [0.5, 0.9]).value,
    "tvar": lambda risk: ts.tvar(risk, 0.9).value,
    "algebra": lambda risk: (risk / 2 + ts.Gamma(2, 1)).mean(),
    "price": lambda risk: ts.price(risk, ts.StopLoss(2, 1)).loaded(expected_value=0.1),
    "premium": lambda risk: ts.distortion_premium(risk, ts.distortions.Wang(0.2)).value,
    "table": lambda risk: ts.quantile_table(risk).quantile(0.9),
    "simulate": lambda risk: ts.simulate(risk, 50, seed=2).values,
    "approximation": lambda risk: ts.approx.normal(risk).quantile(0.9),
}
OF_DISTRIBUTIONS = {
    "cdf": lambda law: law.cdf([0.5, 4]),
    "stop loss": lambda law: law.stop_loss(4),
    "sample": lambda law: law.sample(5, seed=1),
}
OF_MODELS = {
    "tower": lambda model: ts.price(model, TOWER).layers[0].loaded(variance=0.1),
    "attachment": lambda model: ts.attachment_point(model, 10),
    "fft": lambda model: ts.fft(model, rtol=1e-3).quantile(0.9),
    "panjer": lambda model: ts.panjer(model, step=0.5, size=128).quantile(0.9),
    "far tail": lambda model: ts.simulate_tail(model, 10_000, seed=2).sf(30).value,
    "single loss": lambda model: ts.approx.single_loss(model, 0.999),
    "split": lambda model: model.split(2)[1].mean(),
    "sensitivities": lambda model: ts.sensitivities(model, 0.9)["frequency.rate"].quantile,
}


@pytest.mark.parametrize("kind", MADE)
@pytest.mark.slow_with("jax", "grid", "model", "streamed", "observed")
def test_what_was_made_on_the_second_device_works_outside_its_block(kind, library):
    name, second = library
    with second():
        made = MADE[kind](name)
    on_first = MADE[kind](name)
    questions = OF_ANY | (OF_MODELS if kind == "model" else OF_DISTRIBUTIONS)
    if kind == "streamed":
        del questions["simulate"]  # which takes only years that are held
    for title, ask in questions.items():
        found = ask(made)
        assert backend_of([found]).name == "numpy" or on_second(found), title
        np.testing.assert_allclose(host(found), host(ask(on_first)), 1e-12, err_msg=title)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.slow_with("jax")
def test_years_on_the_second_device_are_drawn_again_there(keep, library, tmp_path):
    name, second = library
    book = ts.Reinsured(model_with(), TOWER)
    with second():
        years = ts.simulate(book, 3000, seed=1, backend=name, keep=keep)
        estimate = ts.quantile(years.net, 0.9)
    plain = ts.simulate(book, 3000, seed=1)
    assert years.net.device.endswith(":1")
    assert all(map(on_second, (years.net.values, years.gross.counts, years.largest)))
    close(years.gross.counts, plain.gross.counts, 0)
    assert float(estimate) == np.asarray(estimate) == pytest.approx(plain.net.quantile(0.9), 1e-7)
    assert repr(estimate).split(",")[0] == repr(ts.quantile(plain.net, 0.9)).split(",")[0]
    ts.save([years, estimate], tmp_path / "years.tsum")
    close(ts.load(tmp_path / "years.tsum")[0].net.values, host(years.net.values), 0)
    ts.export(years, tmp_path / "years.csv")
    net = np.loadtxt(tmp_path / "years.csv", delimiter=",", skiprows=1, usecols=3)
    close(years.net.values, net, 0)


@pytest.mark.slow_with("jax")
def test_arrays_choose_the_device_even_if_their_library_is_named(library):
    name, second = library
    with second():
        model = model_with(scale=ts.get_backend(name).asarray(2.0))
    assert on_second(ts.simulate(model, 10, backend=name).values)
    assert not on_second(ts.simulate(model_with(), 10, backend=name).values)


def test_arrays_of_two_devices_are_refused(library):
    name, second = library
    put = ts.get_backend(name).asarray
    if name == "jax":
        rate, scale = (jax.device_put(2.0, device) for device in jax.devices("cpu"))
    else:
        with second():
            rate, scale = put(2.0), ts.get_backend(name).asarray(2.0)
    with pytest.raises(ts.BackendError, match=r"arrays on \w+:0 and on \w+:1 cannot be mixed"):
        model_with(rate, scale).mean()


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("kind", RISKS)
@pytest.mark.slow_with("jax-net", "jax-portfolio", "jax-plain-False")
def test_all_devices_draw_the_same_years(kind, keep, library, small_blocks):
    options = {"seed": 1, "backend": library[0], "keep": keep}
    one = ts.simulate(RISKS[kind], 10_001, **options)
    both = ts.simulate(RISKS[kind], 10_001, **options, devices="all")
    assert [device[-2:] for device in both.device.split("+")] == [":0", ":1"]
    close(both.values, host(one.values), 0)
    close(both.tvar(0.99), host(one.tvar(0.99)), 0)
    if kind == "portfolio":
        close(both.lines["b"], host(one.lines["b"]), 0)
    elif kind == "plain":
        close(both.counts, host(one.counts), 0)


def test_each_cupy_device_does_its_share(simulated):
    with counting() as counts:
        ts.simulate(model_with(), 2**16, backend="cupy", devices=[1, 0])
    assert sorted(counts.kernels["draw_sums"]) == [(0, 2**15), (1, 2**15)]
    with counting() as counts:
        years = ts.simulate(model_with(), 2**16, backend="cupy", devices=[1])
    assert counts.kernels["draw_sums"] == [(1, 2**16)]
    assert on_second(years.values)
    assert ts.simulate(model_with(), 1, backend="cupy", devices="all").device == "cuda:0"


def test_a_checkpoint_passes_from_two_cupy_devices_to_one(simulated, small_blocks, tmp_path):
    options = {"seed": 1, "backend": "cupy", "checkpoint": tmp_path / "run"}
    both = ts.simulate(model_with(), 10_001, **options, devices="all")
    one = ts.simulate(model_with(), 10_001, **options)
    assert (one.mean(), one.quantile(0.9)) == (both.mean(), both.quantile(0.9))


def test_the_command_line_shares_the_work_among_cupy_devices(simulated, server, run):
    command = "run", str(ROOT / "examples/lognormal.toml"), "--engine", "simulation"
    found = json.loads(run(*command, "--years", "1e3", "--devices", "all", "--json")[1])
    assert found["simulation"]["device"] == "cuda:0+cuda:1"
    assert "cupy on cuda:1 " in run(*command, "--years", "1e3", "--devices", "1")[1]
    assert "below 2, which is how many cupy has" in run(*command, "--devices", "0,2")[2]
    assert "is not all, or numbers" in run(*command, "--devices", "both")[2]
    assert "leave out --workers" in run(*command, "--devices", "all", "--workers", "2")[2]
    assert "--devices does nothing with the fft" in run(*command[:2], "--devices", "all")[2]


def test_all_of_a_laptops_devices_are_its_processor():
    years = ts.simulate(model_with(), 100, seed=1, devices="all")
    assert years == ts.simulate(model_with(), 100, seed=1)
    assert years.device == "cpu"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 2}, r'"all" or a list of numbers, such as \[0, 1\], got 2'),
        ({"devices": "0"}, "or a list of numbers"),
        ({"devices": []}, "or a list of numbers"),
        ({"devices": [0.5]}, "each of devices must be a whole number"),
        ({"devices": [0, 0]}, "different numbers"),
        ({"devices": [1]}, r"below 1, which is how many numpy has here, got \[1\]"),
        ({"devices": "all", "client": object()}, "each worker of a client uses its own"),
    ],
)
def test_bad_devices(options, message):
    with pytest.raises(ValueError, match=message):
        ts.simulate(model_with(), 10, **options)


def test_jaxs_contexts_reach_our_threads_and_outlast_their_block():
    said = python(
        """
import jax, numpy as np, tailsum as ts
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
model, options = ts.Compound(ts.Poisson(3), ts.Lomax(5, 2)), {"seed": 1, "threads": 2}
with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[1]):
    kept = ts.simulate(model, 1000, backend="jax", **options).values
    streamed = ts.simulate(model, 1000, backend="jax", keep=False, **options)
plain = ts.simulate(model, 1000, **options)
for values in (kept, streamed.values):
    print(values.dtype, values.device.id, np.allclose(values, plain.values, 1e-7, 0))
print(np.isclose(streamed.tvar(0.9), plain.tvar(0.9), 1e-7, 0), jax.config.jax_enable_x64)
""",
        JAX_ENABLE_X64="0",
    )
    assert said == "float64 1 True\nfloat64 1 True\nTrue False"


def test_jax_work_stays_with_a_committed_array():
    second = jax.devices("cpu")[1]
    law = ts.Lomax(5, jax.device_put(2.0, second))
    # An array that nobody placed goes to meet it, as in JAX itself.
    found = law.sf(jnp.array([2.0])), law.sample(3), jax.jit(law.sf)(jax.device_put(2.0, second))
    assert all(array.devices() == {second} for array in found)
    close(found[0], [2.0**-5], 1e-14)


@pytest.mark.parametrize("axes", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.slow_with("auto")
def test_sharded_jax_arrays(axes):
    mesh = jax.make_mesh((2,), ("claims",), (axes,), devices=jax.devices("cpu"))
    amounts = np.array([5.0, 1, 8, 3, 2, 7, 4, 6])
    x = jax.device_put(amounts, NamedSharding(mesh, PartitionSpec("claims")))
    for found, expected in (
        (ts.Exponential(2).sf(x), np.exp(-amounts / 2)),
        (ts.Exponential(x).sf(2), np.exp(-2 / amounts)),
        (ts.Empirical(x).cdf(x), amounts / 8),
    ):
        assert found.sharding.is_equivalent_to(x.sharding, 1)
        close(found, expected, 1e-14)
    close(ts.Empirical(x).tvar(0.75), 7.5, 1e-14)
    close(ts.Empirical(x, x).quantile(x / 8), [7, 3, 8, 5, 4, 8, 6, 7], 0)
    close(jax.jit(lambda x: ts.Empirical(x).quantile(0.5))(x), 4, 0)
    years, plain = (
        ts.simulate(ts.Compound(ts.Poisson(2), ts.Empirical(claims)), 20, seed=1)
        for claims in (x, amounts)
    )
    close(years.values, plain.values, 1e-12)
