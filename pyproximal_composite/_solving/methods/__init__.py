"""The methods, one to a file, and the choice among them."""

from pyproximal_composite._model.problem import Problem

from .accelerated import Accelerated
from .anderson import Anderson
from .base import Method, Stage
from .closed_form import ClosedForm
from .direct import Direct
from .fused import Fused
from .km import KrasnoselskiiMann
from .linear import Linear
from .newton import Newton

#: ``method="auto"`` takes the first that applies.
METHODS: tuple[type[Method], ...] = (
    Direct,
    Fused,
    ClosedForm,
    Newton,
    Accelerated,
    Linear,
    Anderson,
    KrasnoselskiiMann,
)


def check_name(name: str) -> None:
    names = ["auto", *(method.name for method in METHODS)]
    if name not in names:
        raise ValueError(f"method must be one of {names}, got {name!r}")


def plan(problem: Problem, name: str) -> list[Stage]:
    """The stages that solve `problem` with the method called `name`."""
    check_name(name)
    if name == "auto":
        return next(m for m in METHODS if m.obstacle(problem) is None).stages(problem)
    method = next(m for m in METHODS if m.name == name)
    obstacle = method.obstacle(problem)
    if obstacle is not None:
        raise ValueError(f"method={name!r} does not apply here: it needs {obstacle}")
    return [Stage(method)]
