"""Parts as Dask futures. Each keeps its lineage, so Dask rebuilds whatever a lost worker held."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import accumulate, pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from csslm.partitions.parts import Each, LocalParts, Parts, size_of

try:
    import dask
    import dask.array
    import dask.dataframe
    import distributed
    from dask.sizeof import sizeof
except ImportError as error:
    raise ImportError(
        'A cluster needs Dask. Install it with: pip install "csslm[dask]", or in a checkout: pip install ".[dask]"'
    ) from error

# A shared argument above this size is sent once, as a task of its own, and not with every task.
_LARGE_BYTES = 100_000


class _Value:
    """A value that Dask must pass on as it is, without looking inside it for tasks and keys."""

    def __init__(self, content: Any) -> None:
        self.content = content


sizeof.register(_Value)(lambda value: size_of(value.content))


def _call(function: Callable[..., Any], *arguments: Any) -> _Value:
    return _Value(function(*(item.content if isinstance(item, _Value) else item for item in arguments)))


def _call_on_all(function: Callable[..., Any], values: list[_Value], *arguments: _Value) -> _Value:
    return _call(function, [value.content for value in values], *arguments)


def _same(value: Any) -> Any:
    return value


class ClusterParts(Parts):
    """Parts on the workers of a ``distributed.Client``."""

    def __init__(self, client: Any, futures: list[Any]) -> None:
        self._client, self._futures = client, futures

    @classmethod
    def holding(cls, client: Any, values: Iterable[Any]) -> "ClusterParts":
        """Send values to the workers, one at a time."""
        with _quiet():
            return cls(client, [client.submit(_same, _Value(value), pure=False) for value in values])

    def __len__(self) -> int:
        return len(self._futures)

    def map(self, function: Callable[..., Any], *arguments: Any) -> "ClusterParts":
        return ClusterParts(self._client, self._submit(function, arguments))

    def _submit(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        with _quiet():
            columns = [[function] * len(self), self._futures, *map(self._column, arguments)]
            name = f"csslm{function.__name__}-{uuid4().hex}"
            return self._client.map(_call, *columns, key=[f"{name}{k}" for k in range(len(self))])

    def gather(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [value.content for value in self._client.gather(self._submit(function, arguments))]

    def combine(self, function: Callable[..., Any], *arguments: Any) -> "ClusterParts":
        result = self._client.submit(_call_on_all, function, self._futures, *map(_Value, arguments), pure=False)
        return ClusterParts(self._client, [result] * len(self))

    def _column(self, argument: Any) -> list[Any]:
        if isinstance(argument, ClusterParts):
            paired: ClusterParts = argument
            return paired._futures
        if isinstance(argument, Each):
            return [_Value(item) for item in argument]
        shared = _Value(argument)
        if len(self) > 4 and size_of(argument) > _LARGE_BYTES:
            shared = self._client.submit(_same, shared, pure=False)
        return [shared] * len(self)


@contextmanager
def _quiet() -> Iterator[None]:
    # Dask advises scattering large arguments, but scattered data dies with its worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        yield


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, or for "local" of a new cluster on 127.0.0.1."""
    with ExitStack() as stack:
        target: Any = address
        if address == "local":
            # Nobody watches a cluster that lives for one command, and its monitors take time from the workers.
            unwatched = {
                "worker.profile.enabled": False,
                "admin.tick.interval": "1s",
                "admin.system-monitor.interval": "2s",
            }
            stack.enter_context(dask.config.set({f"distributed.{key}": value for key, value in unwatched.items()}))
            settings = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "worker_dashboard_address": "127.0.0.1:0",
            }
            cluster = distributed.LocalCluster(threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **settings)
            target = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(target, timeout=10))
        except (OSError, ValueError) as error:
            raise ValueError(
                f"Cannot join a Dask scheduler at {address} ({error}). Check the address, or use 'local'."
            ) from None
        yield client


def _blocks(X: Any) -> list[Any]:
    if not isinstance(X, dask.array.Array):
        return X.to_delayed()
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, but it has {X.ndim}.")
    return list(X.rechunk({1: -1}).to_delayed().ravel())


def _bundle(*values: Any) -> _Value:
    return _Value(values)


def parts_of(X: Any, **companions: Any) -> Parts:
    """Return a Dask collection as parts (block of X, *matching slices of the one-value-a-row companions).

    Without a current client, the blocks are computed here, one at a time.
    """
    blocks = _blocks(X)
    columns = [blocks]
    lengths = None
    for name, values in companions.items():
        if values is None or (not dask.is_dask_collection(values) and np.ndim(values) == 0):
            columns.append([values] * len(blocks))
            continue
        lengths = lengths or _lengths(X, blocks)
        if hasattr(values, "to_dask_array"):
            values = values.to_dask_array(lengths=True)
        values = values if dask.is_dask_collection(values) else np.asarray(values)
        if isinstance(values, dask.array.Array) and np.isnan(values.shape[0]):
            values = values.copy().compute_chunk_sizes()
        if values.shape[0] != sum(lengths):
            raise ValueError(f"{name} has {values.shape[0]} values, but X has {sum(lengths)} rows.")
        columns.append([values[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))])
    bundles = [dask.delayed(_bundle)(*values) for values in zip(*columns, strict=True)]
    try:
        client = distributed.get_client()
    except ValueError:
        return LocalParts(bundle.compute().content for bundle in bundles)
    with _quiet():
        return ClusterParts(client, client.compute(bundles))


def _lengths(X: Any, blocks: list[Any]) -> list[int]:
    if isinstance(X, dask.array.Array) and not np.isnan(X.chunks[0]).any():
        return list(X.chunks[0])
    return list(dask.compute(*map(dask.delayed(len), blocks)))


def sample_block(X: Any) -> Any:
    """Return a block with X's columns, to check their number and names on."""
    return np.empty((1, X.shape[1])) if isinstance(X, dask.array.Array) else dask.dataframe.utils.make_meta(X)


def by_rows(function: Callable[[Any], Any], X: Any, width: int | None = None) -> Any:
    """Apply a function of rows block by block, lazily. It gives one number a row, or `width` of them."""
    blocks = _blocks(X)
    shape = () if width is None else (width,)
    shared = dask.delayed(_Value(function))
    pieces = [
        dask.array.from_delayed(dask.delayed(_on_rows)(shared, block, shape), (length, *shape), float)
        for block, length in zip(blocks, _lengths(X, blocks), strict=True)
    ]
    return dask.array.concatenate(pieces)


def _on_rows(function: _Value, block: Any, shape: tuple[int, ...]) -> Any:
    return np.asarray(function.content(block)) if block.shape[0] else np.empty((0, *shape))
