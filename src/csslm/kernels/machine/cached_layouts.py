"""Fitted records keep their arrays a second time, laid out for this processor, once they have scored a row."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class KeepsLayouts:
    """A record whose cached properties are left out of a pickle, which may be opened on another machine."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
