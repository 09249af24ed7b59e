"""Warnings that point at the user's own line."""

import sys
import warnings


def _users_level() -> int:
    package = __name__.partition(".")[0]
    frame = sys._getframe(1)
    level = 1
    # PyTorch's frames stand between ours where it records a gradient, or could compile. At a line
    # of PyProximal's solvers, Python would show a warning only once.
    skipped = (package, "torch", "pyproximal")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in skipped:
        frame = frame.f_back
        level = level + 1
    return level


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the package."""
    warnings.warn(message, category, stacklevel=_users_level())
