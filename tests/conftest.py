import gc
import os

from hypothesis import HealthCheck, settings

from tests import effort

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
_reported = set()
# OpenBLAS's idle threads would otherwise spin, on the cores that the other workers need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests, and the sampled ones in full")


def pytest_configure(config):
    effort.in_full = config.getoption("--slow")
    # The libraries' objects live to the end, and searching them for cycles again and again takes a tenth of the time.
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        is_slow = item.get_closest_marker("slow") is not None
        return is_slow or item.get_closest_marker("sampled") if effort.in_full else not is_slow

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)
