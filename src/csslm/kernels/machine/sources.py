"""A digest of all the source that a module's compiled code can rest on: its own, and whatever it imports from here.

A module is read once, while it is being imported. So a process that outlives an upgrade goes on filing its old code
under the old digest.
"""

import hashlib
import re
import sys
from functools import cache
from typing import Any, NamedTuple

_IMPORT = re.compile(r"\n(?:from (csslm[\w.]*) import (\([^)]*\)|.*)|import (csslm[\w.]*))")


class _Source(NamedTuple):
    digest: bytes
    imports: set[str]


@cache
def _source(module: str) -> _Source:
    loader: Any = sys.modules[module].__loader__
    text = loader.get_source(module)
    names = set()
    for package, members, whole in _IMPORT.findall(text):
        names |= {package or whole, *(f"{package}.{member}" for member in re.findall(r"\w+", members))}
    return _Source(hashlib.sha256(text.encode()).digest(), {name for name in names if name in sys.modules})


def rested_on(module: str) -> set[str]:
    """Return the module and those of the package that it imports at its top level, directly or not."""
    found, waiting = {module}, [module]
    while waiting:
        waiting += (fresh := _source(waiting.pop()).imports - found)
        found |= fresh
    return found


@cache
def digest(module: str) -> str | None:
    """Return the digest, or None if the package is installed without its source."""
    try:
        return hashlib.sha256(b"".join(_source(name).digest for name in sorted(rested_on(module)))).hexdigest()
    except (AttributeError, ImportError, TypeError):
        return None
