"""A seed keeps giving the same arms and the same random numbers."""

import promises
import pytest
from promises import differences, plain, recorded


@pytest.mark.parametrize("name", recorded("arms"))
def test_a_seed_gives_the_same_arms(name):
    assert differences(plain(promises.seeded_arms(name)), recorded("arms")[name]) == []


@pytest.mark.parametrize("name", recorded("returns"))
def test_a_comparison_draws_the_same_episodes(name):
    assert differences(promises.seeded_returns(name), recorded("returns")[name]) == []


@pytest.mark.parametrize("name", recorded("episodes"))
def test_an_environment_plays_the_same_episodes(name):
    # Observations are float32.
    assert differences(promises.seeded_episodes(name), recorded("episodes")[name], 1e-6) == []
