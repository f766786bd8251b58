"""Scores of a Dask collection, as a lazy array that can be assigned back to the frame that it came from."""

import operator
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from csslm.partitions import pairing
from csslm.partitions.cluster import Value, dask, distributed

_NO_ORDER = (
    "After a shuffle, a merge or a sort with ties, Dask may order a frame's rows differently each time that it is "
    "computed, so these scores cannot be paired with its rows by position. Use frame.assign(score=scores), or score "
    "frame.persist()."
)


def by_rows(function: Callable[[Any], Any], X: Any, width: int | None = None) -> Any:
    """Apply a function of rows block by block, lazily. It gives one number a row, or `width` of them."""
    pairing.sample_block(X)
    blocks, shape = pairing.blocks_of(X), () if width is None else (width,)
    on_block = partial(_on_rows, function, shape)
    shared, shuffled = dask.delayed(Value(on_block)), bool(pairing.shuffles_in(X)) and pairing.is_frame(X)
    pieces = [
        dask.array.from_delayed(dask.delayed(_by_position)(shared, block, shuffled), (length, *shape), float)
        for block, length in zip(blocks, pairing.lengths_of(X, blocks), strict=True)
    ]
    scores = dask.array.concatenate(pieces)
    return FrameScores.of(scores, X, on_block) if pairing.is_frame(X) else scores


def summed(function: Callable[[Any], Any], scores: Any) -> Any:
    """Apply a function to each block of some scores, in whatever order their rows are, and add up the results."""
    return sum(pairing.parts_of(scores).gather(_of_first, function))


def _of_first(part: tuple[Any, ...], function: Callable[[Any], Any]) -> Any:
    return function(np.asarray(part[0]))


def _on_rows(function: Callable[[Any], Any], shape: tuple[int, ...], block: Any) -> Any:
    return np.asarray(function(block)) if block.shape[0] else np.empty((0, *shape))


def _by_position(function: Value, block: Any, shuffled: bool) -> Any:
    if shuffled and not pairing.is_sorted(block):
        try:
            distributed.get_worker()
        except ValueError:
            warnings.warn(_NO_ORDER, stacklevel=1)
        else:
            distributed.warn(_NO_ORDER)
    return function.content(block)


class FrameScores(dask.array.Array):
    """An array that remembers the frame whose rows it scores, and goes on doing so through arithmetic.

    Dask assigns an array to a frame by position, across two graphs. But it calls a value that can be called, and
    this one then scores the rows inside the frame's own graph.
    """

    frame: Any
    on_block: Callable[[Any], Any]

    @classmethod
    def of(cls, array: Any, frame: Any, on_block: Callable[[Any], Any]) -> "FrameScores":
        scores = cls(array.dask, array.name, array.chunks, array.dtype)
        # A Dask frame can be changed in place, so the scores keep a copy.
        scores.frame, scores.on_block = frame.copy(), on_block
        return scores

    def plain(self) -> Any:
        """Return the same values as an ordinary Dask array."""
        return dask.array.Array(self.dask, self.name, self.chunks, self.dtype)

    def as_series(self, target: Any = None) -> Any:
        """Return the values as a series of the scored frame, or of `target`, which shares its rows."""
        if self.ndim != 1:
            raise ValueError("Only one column can be assigned at a time, as in frame.assign(blame=scores[:, 0]).")
        frames = (self.frame,) if target is None else (target, self.frame)
        options = {"meta": (None, self.dtype), "enforce_metadata": False, "align_dataframes": False}
        return dask.dataframe.map_partitions(partial(_placed, self.on_block), *frames, **options)

    def __call__(self, target: Any) -> Any:
        if pairing.share_rows(target, self.frame):
            return self.as_series(target)
        pairing.check_order(target, self.frame, "the scores")
        values = self.plain().compute()
        if not pairing.is_frame(target):
            return values
        lengths = target.map_partitions(_length, meta=(None, int)).compute()
        if lengths.sum() != len(values):
            raise ValueError(f"There are {len(values)} scores, but the frame has {lengths.sum()} rows.")
        return dask.dataframe.from_dask_array(dask.array.from_array(values, (tuple(lengths),)), index=target.index)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or function.nout != 1 or function.signature:
            return getattr(function, method)(*map(_plain, operands), **options)
        return _lifted(function, *operands)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and len(operands) == 3 and not options:
            return _lifted(function, *operands)
        return self.plain().__array_function__(function, (dask.array.Array,), operands, options)

    def __getitem__(self, index: Any) -> Any:
        whole = isinstance(index, tuple) and len(index) == 2 and isinstance(index[0], slice) and index[0] == slice(None)
        return _lifted(operator.itemgetter(index), self) if whole else self.plain()[_plain(index)]

    def __setitem__(self, index: Any, value: Any) -> None:
        # Changed values are no longer the scores of the frame's rows.
        self.__class__ = dask.array.Array
        self[index] = value

    def astype(self, dtype: Any, **options: Any) -> Any:
        return _lifted(operator.methodcaller("astype", dtype, **options), self)

    def round(self, decimals: int = 0) -> Any:
        return _lifted(operator.methodcaller("round", decimals), self)


def _plain(operand: Any) -> Any:
    return operand.plain() if isinstance(operand, FrameScores) else operand


def _lifted(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operation on rows. The result keeps the frame if the operands are its scores and single numbers."""
    result = function(*map(_plain, operands))
    scores = [operand for operand in operands if isinstance(operand, FrameScores)]
    others = [operand for operand in operands if not isinstance(operand, FrameScores)]
    frame = scores[0].frame
    if not all(map(np.isscalar, others)) or len({dask.base.tokenize(score.frame) for score in scores}) > 1:
        return result
    sources = [operand.on_block if isinstance(operand, FrameScores) else operand for operand in operands]
    return FrameScores.of(result, frame, partial(_composed, function, sources))


def _composed(function: Callable[..., Any], sources: list[Any], block: Any) -> Any:
    return function(*(source(block) if callable(source) else source for source in sources))


def _operation(function: Callable[..., Any], order: int) -> Callable[..., Any]:
    return lambda *operands: _lifted(function, *operands[::order])


for _name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(FrameScores, f"__{_name}__", _operation(getattr(operator, f"__{_name}__"), 1))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "and", "or"):
    setattr(FrameScores, f"__{_name}__", _operation(getattr(operator, f"__{_name}__"), 1))
    setattr(FrameScores, f"__r{_name}__", _operation(getattr(operator, f"__{_name}__"), -1))


def _length(block: Any) -> Any:
    import pandas as pd

    return pd.Series([len(block)])


def _placed(on_block: Callable[[Any], Any], *blocks: Any) -> Any:
    """Score the last block, and put the values on the rows of the first."""
    import pandas as pd

    target, scored = blocks[0], blocks[-1]
    values = pd.Series(on_block(scored), scored.index)
    if len(target) == len(scored) and not pairing.is_reordering(target.index, scored.index):
        return values.set_axis(target.index)
    nested = scored.index.isin(target.index).all() or target.index.isin(scored.index).all()
    renumbered = len(scored) < len(target) and len(scored) > 20 and scored.index.equals(pd.RangeIndex(len(scored)))
    if renumbered or not (nested and scored.index.is_unique):
        raise ValueError("The scored rows cannot be found in this frame. Assign the scores to the one that was scored.")
    return values.reindex(target.index)
