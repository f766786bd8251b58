"""What a model file holds: an estimator's name and parameters, and its fit as the core's plain objects."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from numpy.typing import NDArray

from csslm.detector.scoring.detector import Detector
from csslm.fitting.sphere import Sphere
from csslm.monitor.fitted import Fitted
from csslm.monitor.state import State


class Columns(NamedTuple):
    """How many columns a sphere was fitted to, and their names if they had any."""

    width: int
    names: list[str] | None


@dataclass(frozen=True)
class SavedSphere:
    """A `CSSLM`, `SVDD`, `SSLM` or `CSSLMClassifier`. Only the last has `classes`."""

    kind: str
    parameters: dict[str, Any]
    columns: Columns
    sphere: Sphere
    classes: NDArray[Any] | None = None


@dataclass(frozen=True)
class SavedSearch:
    """A `CSSLMCV`: the best cell's fit, its place in the grid, and ``cv_results_``."""

    kind: ClassVar[str] = "CSSLMCV"
    parameters: dict[str, Any]
    best: SavedSphere
    index: int
    results: dict[str, Any]


@dataclass(frozen=True)
class SavedDetector:
    """An `AutoCSSLM`."""

    kind: ClassVar[str] = "AutoCSSLM"
    parameters: dict[str, Any]
    detector: Detector


@dataclass(frozen=True)
class SavedMonitor:
    """A `Monitor`, with its history."""

    kind: ClassVar[str] = "Monitor"
    parameters: dict[str, Any]
    fitted: Fitted
    state: State


#: The models under which a row's score depends on no other row.
Stateless: TypeAlias = SavedSphere | SavedSearch | SavedDetector
Saved: TypeAlias = Stateless | SavedMonitor
#: What an archive of formats 5 to 7 calls itself if it holds only a monitor's state.
STATE_KIND = "MonitorState"
