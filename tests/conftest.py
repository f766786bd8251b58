import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
_reported = set()


@pytest.fixture(autouse=True)
def nothing_needs_more_than_csslm_compile():
    """Fail any test whose arguments made a function compile for other types than its annotations give."""
    yield
    jit = sys.modules.get("csslm.kernels.machine.jit")
    extra = {
        (function.__name__, given)
        for function in (jit.COMPILED if jit else [])
        for given in function.overloads.keys() - {function.declared}
    }
    fresh = extra - _reported
    _reported.update(extra)
    assert not fresh
