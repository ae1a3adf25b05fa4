"""The random stream, which must never change."""

import numpy as np
import pytest
from scipy import stats

import tailsum as ts
from helpers import close, host
from tailsum_backends import stream

ALL = 0xFFFFFFFF
# Random123's known answers for Philox4x32-10: counter, key, output.
KNOWN = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((ALL,) * 4, (ALL, ALL), (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@pytest.mark.parametrize(("counter", "key", "output"), KNOWN)
def test_known_answers(counter, key, output, backend):
    words = stream.philox(tuple(backend.asarray([c], backend.xp.uint64) for c in counter), key)
    assert tuple(int(host(word)[0]) for word in words) == output


def replay(seed, year):
    """A year of Poisson(300) × Pareto(1, 1) in plain Python, as the manual describes it."""

    def block(number, purpose):
        return stream.philox(
            (number, year % 2**32, year >> 32, purpose), (seed % 2**32, seed >> 32)
        )

    first, second = block(0, 0)[:2]
    total, refined = 0.0, 0
    for claim in range(int(stats.poisson(300).ppf((first + (second + 0.5) / 2**32) / 2**32))):
        word, part = block(claim // 4, 1)[claim % 4], 0.5
        if word >= 2**32 - 2**12:
            part, refined = (block(claim // 4, 2)[claim % 4] + 0.5) / 2**32, refined + 1
        total += 2**32 / (2**32 - word - part)
    return total, refined


def test_any_year_can_be_replayed(sampler):
    seed = 2**63 + 12345
    model = ts.Compound(ts.Poisson(300), ts.Pareto(1, 1))
    values = host(ts.simulate(model, 10_000, seed=seed, **sampler).values)
    years = [0, 9_999, int(values.argmax())]
    totals, refined = zip(*(replay(seed, year) for year in years), strict=True)
    assert refined[-1], "the largest year should hold a claim that draws a second word"
    close(values[years], totals, 1e-7)


def test_the_far_tail_resolves_below_one_word():
    last = np.array([ALL], np.uint64)
    assert stream.term_levels(np, last, last)[1] == 2.0**-65
