"""The chain of steps that brings the tree of any released format up to the current one.

A step takes the tree of one format and returns that of the next. It works on plain trees and imports none of the
package's classes, so it never has to change again. A model must give the same scores after it as before.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Tree: TypeAlias = dict[str, Any]

#: The first takes format 1 to format 2, and so on.
STEPS: list[Callable[[Tree], Tree]] = []


def current_format() -> int:
    """Return the number of the format that is written."""
    return len(STEPS) + 1


def upgraded(tree: Tree, version: int) -> Tree:
    """Take a tree of this format through every later step."""
    for step in STEPS[version - 1 :]:
        tree = step(tree)
    return tree
