"""The fast passes over rows give what NumPy's plain ones give."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skcr._arrays import count_up_to, distinct, group_members, sort_order

DRAWS = {
    "either sign": lambda random, n: random.normal(size=n),
    "ties and both zeros": lambda random, n: np.round(random.normal(size=n)),
    "last bits": lambda random, n: 1.0 + random.integers(50, size=n) * 2.0**-52,
    "last bits in runs": lambda random, n: (
        random.integers(-9, 9, n) * (1 + 1e-14 * random.random(n))
    ),
    "extremes": lambda random, n: random.choice([-np.inf, -1e308, -5e-324, 0, 5e-324, np.inf], n),
    "single precision": lambda random, n: random.random(n, dtype=np.float32),
    "integers that no float holds": lambda random, n: 2**62 + random.integers(1000, size=n),
    "booleans": lambda random, n: random.random(n) < 0.5,
    "sorted": lambda random, n: np.arange(n) // 3,
    "a column of a matrix": lambda random, n: random.random((n, 3))[:, 1],
}


@pytest.mark.parametrize("n", [0, 7, 1024, 1025, 40_000])
@pytest.mark.parametrize("kind", DRAWS)
def test_sorting_by_keys_is_a_stable_argsort(kind, n):
    values = DRAWS[kind](np.random.default_rng(n), n)
    given, expected = values.copy(), np.argsort(values, kind="stable")
    order, rises = sort_order(values)
    assert_array_equal(order, expected)
    firsts = np.unique(given[expected], return_index=True)[1]
    assert_array_equal(np.flatnonzero(rises), firsts)
    assert_array_equal(distinct(values), np.unique(given))
    assert_array_equal(values, given)


def test_groups_keep_their_rows_in_order():
    group = np.random.default_rng(0).choice([7, 0, 3], 5000)
    for found, label in zip(group_members(group), [0, 3, 7], strict=True):
        assert_array_equal(found, np.flatnonzero(group == label))


@pytest.mark.parametrize("known", [[], [0], [0, 3, 4, 17], [2, 10_000]])
def test_counting_by_a_table_is_counting_by_a_search(known):
    known, bounds = np.array(known, dtype=np.intp), np.arange(-2, 25)
    assert_array_equal(count_up_to(known, bounds), (known <= bounds[:, None]).sum(axis=1))
