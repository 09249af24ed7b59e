"""The user's arguments and options, which are read again only when they change."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from .._backends.arrays import Array, Shape, Values
from .._backends.layout import Layout, UserArray
from .._model.evaluation import is_differentiable
from .._model.linear.nodes import Node
from .._model.memo import Memo
from .._model.model import Model
from .._solving.options import Options
from .._solving.policy import BY_NAME
from .functions.reader import KeptOperators, Reader
from .inputs import as_array, read_input, read_step
from .options import read_options
from .suggestions import natural_dtype, natural_library
from .terms import Arguments, read_model

_ANY_SIZE = 12


class Source:
    """Holds `arguments` and `options` as the user gave them, and the model last read from them."""

    def __init__(self, arguments: Arguments, options: Options) -> None:
        self.arguments = arguments
        self.options = options
        self._memo = Memo()
        self._operators: KeptOperators = {}
        #: Each of these pairs what was given with what was read from it.
        self._model: tuple[Arguments, Reader, Model] | None = None
        #: The shape of ``x``, if there is no ``C`` to give it.
        self._shape: Shape | None = None
        #: The shape of the input that it was taken from.
        self._fitted: Shape | None = None
        self._checked: tuple[Options, Options] | None = None

    @contextmanager
    def under(self, options: Options) -> Iterator[None]:
        """Check and read with other options, for one call."""
        own = self.options
        self.options = options
        try:
            yield
        finally:
            self.options = own

    def checked_options(self) -> Options:
        if self._checked is None or self._checked[0] is not self.options:
            self._checked = self.options, read_options(self.options)
        return self._checked[1]

    def _current(self) -> Model | None:
        """Return the last model, if nothing has changed since it was read."""
        if self._model is None:
            return None
        arguments, reader, model = self._model
        same = arguments is self.arguments and reader.general_step is self._takes_general_step()
        return model if same and not reader.watch.changed() else None

    def _takes_general_step(self) -> bool:
        method = self.options.method
        asked = BY_NAME.get(method) if isinstance(method, str) else None
        return asked is not None and not asked.fills_missing

    def _read(self, advance: bool, nodes: list[Node] | None = None) -> Model:
        reader = Reader(advance, self._memo, self._operators)
        reader.general_step = self._takes_general_step()
        model = read_model(self._complete(), reader, nodes)
        reader.check_dependences(model)
        self._model = (self.arguments, reader, model)
        self._operators = reader.operators
        return model

    def _lacks_operator(self) -> bool:
        return self.arguments.C is None

    def _complete(self) -> Arguments:
        if not self._lacks_operator():
            return self.arguments
        if not (shape := self._shape or self.arguments.natural_shape()):
            raise ValueError("nothing in g or f gives the size of x, so pass x0 or C")
        return self.arguments.on_itself(shape)

    def _fit(self, shape: Shape | None) -> None:
        """Without ``C``, take the shape of the input, unless a function has a fuller one."""
        self._fitted = shape
        natural = self.arguments.natural_shape()
        if natural and (not shape or (math.prod(natural), len(shape)) == (math.prod(shape), 1)):
            shape = natural
        if shape != self._shape:
            self._shape = shape
            self._model = None

    def _model_for(self, shape: Shape, advance: bool) -> Model:
        """Return the model without ``C``. Finding its shape would take most of a short call."""
        if shape == self._fitted and (model := self._current()):
            return model
        self._fit(shape)
        return self.model(advance)

    def commit(self) -> None:
        """Move the user's weight schedules on, now that the input of a solve is accepted."""
        assert self._model is not None
        self._model[1].commit()

    def model(self, advance: bool = False) -> Model:
        """Return the model as it is now. `advance` makes this a step of the weight schedules."""
        return self._current() or self._read(advance)

    def is_smooth(self) -> bool:
        """Check all that can be checked without an input, and say if there is a gradient."""
        self.checked_options()
        if self._lacks_operator() and not (self._shape or self.arguments.natural_shape()):
            # Any size shows whether the functions are sound, but not every size suits them.
            terms = self.arguments.on_itself((1,)).terms()
            parts = [(f"f{term.suffix}", term.f) for term in terms]
            parts += [] if self.arguments.g is None else [("g", self.arguments.g)]
            with suppress(ValueError):
                pieces = [p for name, f in parts for p in Reader().read(f, _ANY_SIZE, name)]
                return all(is_differentiable(piece.function) for piece in pieces)
            return False
        return all(is_differentiable(piece.function) for piece in self.model().given_pieces)

    def blank(self) -> UserArray:
        """Return zeros of the shape and the dtype that the problem suggests for ``x``."""
        if self._lacks_operator():
            self._fit(None)
        model = self.model()
        shapes = [*model.dims, *model.inner_dims]
        shape = next((dims for dims in shapes if len(dims) - dims.count(1) > 1), shapes[0])
        parts = *self.arguments[:2], self.arguments.b
        zeros = np.zeros(shape, natural_dtype(model, *parts))
        # The bridges to PyTorch and JAX solve in NumPy.
        return zeros if model.parameters else natural_library(*parts).asarray(zeros)

    def open(self, value: object, name: str, advance: bool = False) -> tuple[Model, Layout]:
        """Return the model and the input."""
        if self._lacks_operator():
            shape = as_array(value, name).shape or (1,)
            if 0 in shape:
                raise ValueError(f"{name} is empty: it has shape {shape}")
            model = self._model_for(shape, advance)
        else:
            model = self.model(advance)
        return model, read_input(value, model.dims, name)

    def step(
        self, tau: object, model: Model, layout: Layout, missing: Array | None = None
    ) -> Values:
        return read_step(tau, layout, model.dims, missing)
