"""``csslm serve``: a loop that takes rows from sources through the engine, and its incidents to sinks."""

from importlib.util import find_spec

if lacking := [name for name in ("httpx", "prometheus_client", "sqlalchemy") if find_spec(name) is None]:
    raise ImportError(f"The service needs {', '.join(lacking)}. Install with: pip install 'csslm[serve]'")
