"""Parts as Dask futures. Each keeps its lineage, so Dask rebuilds whatever a lost worker held."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from uuid import uuid4

from csslm.partitions.parts import Each, Parts, size_of

try:
    import dask
    import dask.array
    import dask.dataframe
    import dask.dataframe.api
    import distributed
    from dask.sizeof import sizeof

    from csslm.partitions import dask_internals
except ImportError as error:
    raise ImportError(
        'A cluster needs Dask. Install it with: pip install "csslm[dask]", or in a checkout: pip install ".[dask]"'
    ) from error

__all__ = ["ClusterParts", "Value", "connected", "current_client", "dask", "distributed"]

# A shared argument above this size is sent once, as a task of its own, and not with every task.
_LARGE_BYTES = 100_000


class Value:
    """A value that Dask must pass on as it is, without looking inside it for tasks and keys."""

    def __init__(self, content: Any) -> None:
        self.content = content


sizeof.register(Value)(lambda value: size_of(value.content))


def _call(function: Callable[..., Any], *arguments: Any) -> Value:
    return Value(function(*(item.content if isinstance(item, Value) else item for item in arguments)))


def _call_on_all(function: Callable[..., Any], values: list[Value], *arguments: Value) -> Value:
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
            return cls(client, [client.submit(_same, Value(value), pure=False) for value in values])

    @classmethod
    def computing(cls, client: Any, delayed: list[Any]) -> "ClusterParts":
        """Compute delayed `Value`s as one graph."""
        with _quiet():
            return cls(client, client.compute(delayed))

    def __len__(self) -> int:
        return len(self._futures)

    def __iter__(self) -> Iterator[Any]:
        return (future.result().content for future in self._futures)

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
        result = self._client.submit(_call_on_all, function, self._futures, *map(Value, arguments), pure=False)
        return ClusterParts(self._client, [result] * len(self))

    def _column(self, argument: Any) -> list[Any]:
        if isinstance(argument, ClusterParts):
            paired: ClusterParts = argument
            return paired._futures
        if isinstance(argument, Each):
            return [Value(item) for item in argument]
        shared = Value(argument)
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
        except (OSError, ValueError):
            raise ValueError(f"Cannot join a Dask scheduler at {address}. Check the address, or use 'local'.") from None
        yield client


def current_client() -> Any:
    """Return the caller's ``distributed.Client``, or None."""
    try:
        client = distributed.get_client()
    except ValueError:
        return None
    if client in _inherited:
        raise RuntimeError(
            "This process was forked, so its parent's Dask client cannot work in it. Start it with 'spawn', as in "
            "multiprocessing.get_context('spawn')."
        )
    return client


_inherited: list[Any] = []


def _after_a_fork() -> None:
    dask_internals.forget_threads()
    with suppress(ValueError):
        _inherited.append(distributed.default_client())


dask_internals.unlock_divisions()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)
