"""Checks of settings, with errors that say what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def _refuse(name: str, value: Any, kind: str, words: Collection[Any]) -> ValueError:
    allowed = [kind] * bool(kind) + [repr(word) for word in words]
    listed = allowed[0] if len(allowed) == 1 else f"{', '.join(allowed[:-1])} or {allowed[-1]}"
    return ValueError(f"{name} must be {listed}, not {value!r}.")


def _is_word(value: Any, words: Collection[Any]) -> bool:
    return (value is None or isinstance(value, str)) and value in words


def check_word(name: str, value: Any, words: Collection[Any], otherwise: str = "") -> None:
    """Require one of `words`. `otherwise` describes whatever else the caller has already allowed."""
    if not _is_word(value, words):
        raise _refuse(name, value, otherwise, words)


def check_number(name: str, value: Any, sign: str = "positive", words: Collection[Any] = ()) -> None:
    """Require one of `words`, or a finite number that is "positive", "non-negative" or just "finite"."""
    if _is_word(value, words):
        return
    if isinstance(value, float | Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if sign == "finite" or number > 0 or (number == 0 and sign == "non-negative"):
            return
    raise _refuse(name, value, f"a {sign} number", words)


def check_integer(name: str, value: Any, least: int = 1, words: Collection[Any] = ()) -> None:
    """Require one of `words`, or an integer from `least` up."""
    if not _is_word(value, words) and (not isinstance(value, int | Integral) or int(value) < least):
        raise _refuse(name, value, f"an integer of at least {least}", words)


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise _refuse(name, value, "", (True, False))


def check_jobs(value: Any) -> None:
    """Require a valid ``n_jobs``."""
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise ValueError(f"n_jobs must be a number of threads, or None or -1 for every core, not {value!r}.")


def check_prices(nu: Any, mu: Any, b: Any) -> None:
    """Require the paper's ν, μ and b, each as a number or "auto"."""
    check_number("nu", nu, words=["auto"])
    check_number("mu", mu, "non-negative", words=["auto"])
    check_number("b", b, words=["auto"])


def share(name: str, value: Any) -> float:
    """Return a number between 0 and 1 as a float, or refuse it."""
    check_number(name, value)
    if value >= 1:
        raise ValueError(f"{name} must be a share below 1, such as 0.05 for 5%, not {value!r}.")
    return float(value)


def given(value: Any) -> float | None:
    """Return a checked parameter as a float, or None for "auto"."""
    return None if isinstance(value, str) else float(value)


def check_seed(random_state: Any) -> None:
    """Require a valid ``random_state``."""
    if not isinstance(random_state, np.random.Generator | np.random.RandomState):
        check_integer("random_state", random_state, least=0, words=[None])


def generator(random_state: Any) -> np.random.Generator:
    """Return the random numbers for a ``random_state``. None is a fixed seed, so that every fit can be repeated."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    check_seed(random_state)
    return np.random.default_rng(random_state or 0)
