import pytest

import tailsum as ts

#: Names that would be markup, a formula or a command somewhere.
NAMES = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(2)>',
    "=1+1",
    "$x^$ & {{ 7*7 }}",
    "火災\x1b[31m",
    "a very long name of a line " * 4,
]


@pytest.fixture(scope="session")
def names():
    return NAMES


@pytest.fixture(scope="session")
def hostile():
    claims = ts.Compound(ts.Poisson(3), ts.Lomax(3, 1e7))
    lines = dict.fromkeys(NAMES, ts.Gamma(2, 1e8))
    lines[NAMES[0]] = ts.Reinsured(claims, ts.XL(2e8, 1e7, premium=9e6)).net
    book = ts.Reinsured(ts.Portfolio(lines, ts.GumbelCopula(1.5, 6)), ts.StopLoss(1e9, 2e9))
    options = {"title": "</title>" + NAMES[0], "unit": NAMES[1], "years": 20_000, "seed": 1}
    return ts.report(book, **options, backend="numpy")
