"""The exact solver: its loop, its working set, and the methods that improve a block of it. Private."""

from csslm.solvers.exact.dispatch import solve
from csslm.solvers.exact.loop import Multipliers

__all__ = ["Multipliers", "solve"]
