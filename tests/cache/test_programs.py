import re

from hypothesis import given, settings
from hypothesis import strategies as st

from sledge.services.cache.programs.nginx import numbers_above

SIZES = st.integers(0, 10**15)


@settings(deadline=None)
@given(limit=SIZES, far=SIZES, step=st.integers(-20, 20), zeros=st.integers(0, 2))
def test_the_pattern_matches_exactly_the_lengths_above_the_limit(limit, far, step, zeros):
    for length in (far, abs(limit + step)):
        assert bool(re.search(numbers_above(limit), "0" * zeros + str(length))) == (length > limit)
