"""The user's arguments and options, which are read again only when they change."""

from .._backends.arrays import Array, Values
from .._backends.layout import Layout
from .._model.linear.nodes import Node
from .._model.memo import Memo
from .._model.model import Model
from .._solving.options import Options
from .._solving.policy import BY_NAME
from .functions.reader import KeptOperators, Reader
from .inputs import read_input, read_step
from .options import read_options
from .terms import Arguments, read_model


class Source:
    """Holds `arguments` and `options` as the user gave them, and the model last read from them."""

    def __init__(self, arguments: Arguments, options: Options) -> None:
        self.arguments = arguments
        self.options = options
        self._memo = Memo()
        self._operators: KeptOperators = {}
        #: Each of these pairs what was given with what was read from it.
        self._model: tuple[Arguments, Reader, Model] | None = None
        self._checked: tuple[Options, Options] | None = None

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
        model = read_model(self.arguments, reader, nodes)
        self._model = (self.arguments, reader, model)
        self._operators = reader.operators
        return model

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
        return all(piece.function.smooth for piece in self.model().given_pieces)

    def open(self, value: object, name: str, advance: bool = False) -> tuple[Model, Layout]:
        """Return the model and the input."""
        model = self.model(advance)
        return model, read_input(value, model.dims, name)

    def step(
        self, tau: object, model: Model, layout: Layout, missing: Array | None = None
    ) -> Values:
        return read_step(tau, layout, model.dims, missing)
