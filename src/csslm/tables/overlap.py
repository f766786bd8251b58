"""Read or write one chunk while another is worked on. Polars does both without the interpreter's lock."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yield the same items, none of which is None, while a thread makes the next. An error comes in its turn."""
    with ThreadPoolExecutor(1, thread_name_prefix="csslm") as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item


@contextmanager
def one_behind(finish: Callable[..., Any]) -> Iterator[Callable[..., None]]:
    """Lend a function that has a thread call `finish`, once the call before has ended. All have ended at the exit."""
    pending: list[Future[Any]] = []

    def hand_over(*arguments: Any) -> None:
        if pending:
            pending.pop().result()
        pending.append(thread.submit(finish, *arguments))

    with ThreadPoolExecutor(1, thread_name_prefix="csslm") as thread:
        yield hand_over
        if pending:
            pending.pop().result()
