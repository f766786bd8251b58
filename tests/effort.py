"""How hard the long random tests try. `make test` runs a sample of each, and `make test-slow` all of it."""

import pytest
from hypothesis import settings

in_full = False


def examples(count):
    """Give a property test its number of examples."""
    return lambda test: pytest.mark.sampled(settings(max_examples=count if in_full else count // 5)(test))


def slow_but_for(quick, cases):
    """Mark the cases of a parametrised test as slow, apart from a few."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
