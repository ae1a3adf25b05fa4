import io
import sys
import threading
import time

import pytest

import tailsum as ts
from tailsum.core import progress

MODEL = ts.Compound(ts.Poisson(3), ts.Gamma(2, 1))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def screen(monkeypatch):
    def screen(kind=Terminal, patience=0.0):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        monkeypatch.setattr(progress, "_REDRAW", 0.005)
        monkeypatch.setattr(sys, "stderr", stream := kind())
        return stream

    return screen


def until(stream, text):
    """Work that lasts until this is shown."""
    for _ in range(6000):
        if text in stream.getvalue():
            return 1.0
        time.sleep(0.005)
    raise AssertionError(stream.getvalue())


def fitted():
    counts = ts.fit_counts(ts.Poisson, [4, 6, 5])
    return ts.predictive_model(counts, ts.fit(ts.Exponential, [120, 450, 800, 2300, 95]))


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_long_work_is_counted_and_then_wiped(screen, kind):
    year, stream, seen = fitted(), screen(kind), []

    def figure(risk):
        seen.append(risk)
        return until(stream, "40/100") if len(seen) == 41 else 1.0

    year.interval(figure)
    assert "trying each draw" in stream.getvalue()
    *_, last, rest = stream.getvalue().split("\r")
    assert (last.strip(), rest) == ("", "")


def test_one_long_step_shows_its_name_and_time(screen):
    stream = screen()

    def slow(s):
        return s * until(stream, "tailsum: pricing [00:0")

    assert float(ts.distortion_premium(MODEL, slow)) == pytest.approx(6)


def test_quick_work_a_pipe_and_a_refusal_show_nothing(screen, monkeypatch):
    streams = [screen(patience=600)]
    ts.quantile(MODEL, 0.99)
    streams.append(screen(io.StringIO))
    ts.simulate(MODEL, 10**6, seed=1)
    streams.append(screen())
    ts.simulate(MODEL, 10**6, seed=1, progress=False)
    monkeypatch.setenv("TAILSUM_PROGRESS", "0")
    ts.simulate(MODEL, 10**6, seed=1)
    assert [stream.getvalue() for stream in streams] == [""] * 3


def test_many_quick_calls_share_a_thread_which_ends_after_an_error(screen, monkeypatch):
    year, started = fitted(), []
    screen(patience=600)
    monkeypatch.setattr(progress, "_REDRAW", 0.5)
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda own: started.append(own) or start(own))
    for x in range(200):
        MODEL.severity.sf(x)
    with pytest.raises(ZeroDivisionError):
        year.interval(lambda risk: 1 / 0)
    started[-1].join(60)
    assert 0 < len(started) < 20
    assert not started[-1].is_alive()
