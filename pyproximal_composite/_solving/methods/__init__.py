"""The methods, one to a file, and the choice among them."""

from ..._model.formulation import Formulation
from .accelerated import Accelerated
from .anderson import Anderson
from .base import Method, NotApplicable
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


NAMES = ["auto", *(method.name for method in METHODS)]


def choose(form: Formulation, name: str, previous: Method | None) -> Method:
    """Get the method called `name` ready for `form`."""
    for method in METHODS:
        try:
            if name in ("auto", method.name):
                ready = method(form, previous)
                if name != "auto" or ready.pays:
                    return ready
        except NotApplicable as need:
            if name != "auto":
                raise need.error(name) from None
    raise AssertionError("the last method applies to every problem")
