"""Tasks that need nothing of one another, run here or on a Dask cluster."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from csslm.kernels.machine.threads import in_steps, thread_count

Task = TypeVar("Task")
Result = TypeVar("Result")


class Workers(NamedTuple):
    """The threads to use in a process, and a ``distributed.Client`` if there is one."""

    n_jobs: int | None = None
    client: Any = None

    @property
    def shards(self) -> int:
        """How many shares to cut work into, for it to reach the whole cluster."""
        return 1 if self.client is None else max(sum(self.client.nthreads().values()), 1)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task], threads: bool = False) -> list[Result]:
        """Without a cluster, use `threads` only for a function that spends its time in compiled code."""
        if self.client is not None:
            from csslm.partitions.cluster import ClusterParts

            return ClusterParts.holding(self.client, tasks).gather(function)
        if not threads:
            return list(map(function, tasks))
        given, found = list(tasks), dict[int, Result]()
        in_steps(lambda k, _: found.update({k: function(given[k])}), len(given), 1, thread_count(self.n_jobs))
        return [found[k] for k in range(len(given))]
