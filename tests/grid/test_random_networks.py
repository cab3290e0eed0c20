import random

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from tests.grid.random_limits import check_random_limits
from tests.grid.random_networks import check_random_study


@settings(max_examples=40)
@given(st.randoms(use_true_random=True))
def test_no_result_of_a_random_network_leaves_its_range(rng):
    outcome, faults = check_random_study(rng)
    event(outcome)
    assert faults == []


@pytest.mark.parametrize("seed", range(3))
def test_no_point_of_a_random_set_leaves_its_range(seed):
    assert check_random_study(random.Random(seed), with_set=True) == ("verified", [])


@pytest.mark.parametrize("seed", [10, 25, 32, 39])
def test_no_result_leaves_its_range_where_many_units_are_near_their_limits(seed):
    assert check_random_limits(random.Random(seed)) == ("verified", [])


def test_bands_that_overflow_within_a_set_end_in_a_verdict():
    assert check_random_study(random.Random(413), with_set=True) == ("not verified", [])
