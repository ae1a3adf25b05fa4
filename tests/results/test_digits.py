import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailsum.results.estimate import percent, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (15_966_454, 24e6, "16,000,000 ± 24,000,000"),
        (15_966_454, 2_340, "15,966,500 ± 2,400"),
        (5853.060117, 1.2e-4, "5,853.06012 ± 0.00012"),
        (-1234.5, 99.9, "-1,230 ± 100"),
        (-0.01, 50, "0 ± 50"),
        (0, 24e6, "0 ± 24,000,000"),
        (2e6, 0, "2,000,000"),
        (15_966_454, math.inf, "16,000,000 ± inf"),
        (math.inf, 0, "inf"),
        (1.2345e-9, 3e-12, "1.2345e-09 ± 3.0e-12"),
    ],
)
def test_a_figure_has_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_what_is_shown_is_within_a_twentieth_of_the_error_shown(value, error):
    shown, doubt = (float(x.replace(",", "")) for x in with_error(value, error).split(" ± "))
    assert doubt >= error * (1 - 1e-9)
    assert abs(shown - value) <= 0.051 * doubt or abs(shown - value) <= 1e-9 * abs(value)


def test_a_chance_has_the_digits_of_its_error():
    assert percent(0.123456, 1e-9) == "12.35%"
    assert percent(0.123456, 0.02) == "12%"
    assert percent(0, 5e-6).startswith("under 0.0005")
    assert (percent(1e-20, 1e-16), percent(math.nan)) == ("0%", "")
