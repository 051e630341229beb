"""Python's own integers are the oracle."""

import operator
from itertools import product

import numpy as np
import pytest

from streampipe import Batch, Column, Kind
from streampipe.expressions import Expression

MIN, MAX = -(2**63), 2**63 - 1
NEAR = [0, 3, 63, 2**31, 3037000500, 2**53, 2**62, MAX - 1]
EDGES = sorted({MIN, *(sign * (n + d) for n in NEAR for d in (-1, 0, 1) for sign in (1, -1))})
ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": lambda a, b: a // b if b else None,
    "%": lambda a, b: a % b if b else None,
    "<<": lambda a, b: a << min(b, 100) if b >= 0 else None,
    ">>": lambda a, b: a >> b if b >= 0 else None,
}
COMPARISONS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge}


def fitting(number):
    return number if number is not None and MIN <= number <= MAX else None


def evaluated(text, **columns):
    return Expression(text).evaluate(Batch(columns)).to_list()


@pytest.mark.parametrize("symbol", ARITHMETIC)
def test_arithmetic_is_exact_and_missing_only_on_overflow(symbol):
    a, b = zip(*product(EDGES, EDGES), strict=True)
    expected = list(map(fitting, map(ARITHMETIC[symbol], a, b)))
    assert evaluated(f"a {symbol} b", a=a, b=b) == expected
    for constant in (MIN, -1, 0, 3, MAX):
        expected = [fitting(ARITHMETIC[symbol](each, constant)) for each in EDGES]
        assert evaluated(f"a {symbol} {constant}", a=EDGES) == expected


@pytest.mark.parametrize(("text", "oracle"), [("abs(a)", abs), ("-a", operator.neg)])
def test_the_least_integer_has_no_opposite(text, oracle):
    assert evaluated(text, a=EDGES) == [fitting(oracle(each)) for each in EDGES]
    assert evaluated(text.replace("-a", f"-{MIN}").replace("(a", f"({MIN}"), a=[0]) == [None]


@pytest.mark.parametrize("symbol", COMPARISONS)
def test_an_integer_is_not_rounded_beside_a_float(symbol):
    a, b = zip(*product(EDGES, [0.5, np.inf, -np.inf, np.nan, *map(float, EDGES)]), strict=True)
    assert evaluated(f"a {symbol} b", a=a, b=b) == list(map(COMPARISONS[symbol], a, b))
    assert evaluated(f"b {symbol} a", a=a, b=b) == list(map(COMPARISONS[symbol], b, a))


def test_a_list_that_holds_a_float_rounds_no_integer():
    members = [2**62 + 1, 0.5, 2.0**53]
    for values in (EDGES, list(map(float, EDGES))):
        assert evaluated(f"a in {members}", a=values) == [each in members for each in values]


def test_times_do_not_wrap_around():
    late, early = (Column(Kind.TIME, np.array([time])) for time in (9 * 10**18, -9 * 10**18))
    assert evaluated("late - early", late=late, early=early) == [18e9]
    assert evaluated("late + 1000000000", late=late) == [None]
