"""Pandas arguments are matched by label, or refused."""

import pandas as pd
import pytest

from tailsum.core.labels import by_label


def test_rows_follow_the_first_labelled_argument():
    first, second = pd.Series([1, 2, 3], list("abc")), pd.Series([30, 10, 20], list("cab"))
    plain, _, moved, none = by_label(plain=[7, 8, 9], first=first, second=second, none=None)
    assert (plain, moved.tolist(), none) == ([7, 8, 9], [10, 20, 30], None)


def test_rows_that_nobody_labelled_go_by_position():
    assert by_label(a=pd.Series([1, 2], [2020, 2021]), b=pd.Series([5, 6]))[1].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("ab", "ac", "b has no label 'b', which a has"),
        ("ab", "abc", "b has the label 'c', which a lacks"),
        ("aab", "aba", "repeat labels"),
    ],
)
def test_other_labels_are_refused(first, second, words):
    with pytest.raises(ValueError, match=words):
        by_label(a=pd.Series(1.0, list(first)), b=pd.Series(1.0, list(second)))
