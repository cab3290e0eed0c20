import random

import pytest

from tests.grid.random_samples import check_random_samples


@pytest.mark.parametrize("seed", range(72, 84))
def test_the_samples_of_a_random_network_are_runpps(seed):
    assert check_random_samples(random.Random(seed))[1] == []
