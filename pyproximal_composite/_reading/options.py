"""Checks on the keyword options."""

from dataclasses import replace

import numpy as np

from .._solving.options import Alpha, Options
from .._solving.policy import BY_NAME, NAMES
from .inputs import count, number


def _relaxation(value: object, name: str) -> float:
    alpha = number(value, name)
    if alpha > 1:
        raise ValueError(f"{name} must be in (0, 1], got {alpha}")
    return alpha


def _read_alpha(alpha: Alpha) -> Alpha:
    if callable(alpha):
        return lambda k: _relaxation(alpha(k), f"alpha({k})")
    return _relaxation(alpha, "alpha")


def read_options(given: Options) -> Options:
    """Return the options with their numbers as Python's own, or raise an error that names one."""
    options = replace(
        given,
        atol=number(given.atol, "atol", zero=True),
        rtol=None if given.rtol is None else number(given.rtol, "rtol", zero=True),
        niter=None if given.niter is None else count(given.niter, "niter"),
        mu=None if given.mu is None else number(given.mu, "mu"),
        alpha=None if given.alpha is None else _read_alpha(given.alpha),
    )
    if given.callback is not None and not callable(given.callback):
        raise TypeError(f"callback must be callable, got {type(given.callback).__name__}")
    for name in ("warm", "check_adjoint", "show"):
        if not isinstance(getattr(given, name), int | np.bool_):
            raise TypeError(f"{name} must be True or False, got {getattr(given, name)!r}")
    if not isinstance(given.method, str):
        raise TypeError(f"method must be one of {NAMES}, got {given.method!r}")
    asked = BY_NAME.get(given.method)
    if not (asked and asked.is_literal) and (given.mu is not None or given.alpha is not None):
        raise ValueError(f'mu and alpha belong to method="km", but method is {given.method!r}')
    if given.method not in NAMES:
        raise ValueError(f"method must be one of {NAMES}, got {given.method!r}")
    return options
