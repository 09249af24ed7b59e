"""The limits on the size of a statement, which are checked before it is taken apart."""

from collections.abc import Callable, Iterable
from types import UnionType
from typing import NamedTuple

import pyproximal as pp
from pylops import LinearOperator
from scipy.sparse.linalg import LinearOperator as SciPyOperator

MOST_ORDER = 20
MOST_POWER = 1000
#: Levels of functions inside functions, and of operators inside operators.
MOST_FUNCTION_LEVELS = 100
MOST_OPERATOR_LEVELS = 200
#: A sum takes fewer of Python's frames than other operators do, so it counts as this part of one.
_SUM_LEVEL = 0.5
#: Functions, or operators, each counted as often as it is used.
MOST_TERMS = 1_000_000


def check_limit(value: int, limit: int, what: str) -> None:
    if value > limit:
        raise ValueError(f"{what} is {value}, but the limit is {limit}")


class _Size(NamedTuple):
    levels: float
    terms: int


_NOTHING = _Size(0, 0)
_LEAF = _Size(1, 1)


def _size(root: object, parts_of: Callable[[object], list[object]], most_levels: int) -> _Size:
    """Measure a tree that may share its branches, and visit each only once."""
    sizes: dict[int, _Size] = {}
    path = [(root, parts := parts_of(root), iter(parts))]
    while path and _SUM_LEVEL * len(path) <= most_levels:
        item, parts, waiting = path[-1]
        for part in waiting:
            if id(part) in sizes:
                continue
            if inner := parts_of(part):
                path.append((part, inner, iter(inner)))
                break
            sizes[id(part)] = _LEAF
        else:
            path.pop()
            levels, terms = zip(_NOTHING, *(sizes[id(part)] for part in parts), strict=True)
            level = _SUM_LEVEL if type(item).__name__.endswith("SumLinearOperator") else 1
            sizes[id(item)] = _Size(level + max(levels), _power(item) * max(sum(terms), 1))
    return _Size(most_levels + 1, 1) if path else sizes[id(root)]


def _held(item: object, names: Iterable[str], kind: type | UnionType) -> list[object]:
    attributes = getattr(item, "__dict__", {})
    held: list[object] = []
    for name in names:
        if (value := attributes.get(name)) is not None:
            held += value if isinstance(value, list | tuple) else [value]
    return [value for value in held if isinstance(value, kind)]


def _power(item: object) -> int:
    if not type(item).__name__.endswith("PowerLinearOperator"):
        return 1
    exponent = int(getattr(item, "args", (None, 1))[1])
    check_limit(exponent, MOST_POWER, "the power of an operator")
    return max(exponent, 1)


def _check(
    root: object, names: tuple[str, ...], kind: type | UnionType, most_levels: int, name: str
) -> None:
    if not _held(root, names, kind):
        return
    levels, terms = _size(root, lambda item: _held(item, names, kind), most_levels)
    if levels > most_levels:
        raise ValueError(
            f"{name} is nested more than {most_levels} levels deep, which is the limit. Join its "
            "parts in one list or one stack"
        )
    check_limit(terms, MOST_TERMS, f"the number of terms in {name}")


def check_function(f: object, name: str) -> None:
    _check(f, ("f", "g", "ops", "penalty"), pp.ProxOperator, MOST_FUNCTION_LEVELS, name)


def check_operator(operator: object, name: str) -> None:
    _check(
        operator, ("args", "ops", "Op"), LinearOperator | SciPyOperator, MOST_OPERATOR_LEVELS, name
    )
