"""What the ready-made operators share. They build ``g``, ``f`` and ``C`` from their parameters."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from pyproximal import ProxOperator

from .._backends.arrays import Array, Shape, Values
from .._backends.layout import Layout, UserArray
from .._backends.tensors import uncompiled, untraced
from .._model.functions.norms import GroupNorm
from .._model.model import Change, Model, Piece
from .._reading import Arguments, Source
from .._reading.accepted import Numbers
from .._reading.functions.reader import SelfDescribing, Site
from .._reading.inputs import read_input, read_step
from .._reading.watch import Watch
from .._solving.options import Options
from .base import Composite
from .embedding import Embedding
from .pictures import Picture


class Norms(ProxOperator, SelfDescribing):  # type: ignore[misc]
    """`L21` with Huber's smoothing, which PyProximal has no class for."""

    def __init__(self, weight: Values, group: int, smoothing: float = 0.0) -> None:
        super().__init__(None, False)
        #: The parameter that the weights come from, if it is learnt, and what gives its gradient.
        self.learnt: tuple[object, Callable[[Change, float], Array]] | None = None
        self._function = GroupNorm(weight, group, smoothing)

    def __call__(self, x: Array) -> float:
        return self._function.value(x)

    def prox(self, x: Array, tau: float) -> Array:
        return self._function.prox(x, tau)

    def _describe(self, site: Site) -> Piece:
        piece = Piece(self._function)
        return site.reader.depending(piece, site.size, *self.learnt) if self.learnt else piece


class Statement(NamedTuple):
    #: The shape of the user's array.
    dims: Shape
    arguments: Arguments
    #: None if the user's entries are the unknowns.
    embedding: Embedding | None = None
    picture: Picture | None = None


class Built(Composite):
    """An operator whose `_build` takes the parameters of its constructor, all by name.

    They are attributes too, and any change to one builds the problem again.
    """

    _build: Callable[..., Statement]

    @uncompiled
    def __init__(self, parameters: dict[str, object], options: dict[str, Any]) -> None:
        if unknown := set(options) - {option.name for option in fields(Options)} - {"norm"}:
            raise TypeError(
                f"{type(self).__name__} got an unexpected keyword argument {min(unknown)!r}"
            )
        with untraced():
            self._statement = self._build(**parameters)
        self.__dict__.update(parameters)
        self._parameters = tuple(parameters)
        self._watch_parameters()
        norm = options.pop("norm", None)
        super().__init__(self._statement.arguments._replace(norm=norm), Options(**options))

    def _watch_parameters(self) -> None:
        self._watch = Watch()
        for name in self._parameters:
            self._watch.value(getattr(self, name))

    @uncompiled
    def _rebuild(self, **changed: object) -> None:
        statement = self._build(**{k: getattr(self, k) for k in self._parameters} | changed)
        for name in ("g", "f", "C"):
            # One that the user has assigned stays.
            if getattr(self, name) is getattr(self._statement.arguments, name):
                changed[name] = getattr(statement.arguments, name)
        self.__dict__.update(changed, _statement=statement)
        self._watch_parameters()

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self).get("_parameters", ()):
            self._rebuild(**{name: value})
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, object]:
        # A hash does not last from one process to the next.
        return super().__getstate__() | {"_watch": self._watch.changed()}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._watch_parameters()
        if state["_watch"]:
            self._watch.always_reread()

    def _current_source(self) -> Source:
        if self._watch.changed():
            self._rebuild()
        return super()._current_source()

    def _problem_arguments(self) -> dict[str, object]:
        signature = inspect.signature(type(self).__init__).parameters
        given = {name: getattr(self, name) for name in self._parameters}
        defaults = {k: p.default for k, p in signature.items() if p.kind is p.KEYWORD_ONLY}
        return {k: v for k, v in given.items() if np.ndim(v) or v != defaults.get(k, ...)}

    def _open(self, value: Numbers, name: str, advance: bool = False) -> tuple[Model, Layout]:
        model = self._current_source().model(advance)
        layout = read_input(value, [self._statement.dims], name, type(self).__name__)
        if self._statement.embedding is None and layout.flat.size != model.size:
            raise ValueError(
                f"{name} has {layout.flat.size} entries, but C has {model.size} columns"
            )
        return model, layout

    def _blank(self) -> UserArray:
        return np.zeros(self._statement.dims, self._current_source().blank().dtype)

    def _step(self, tau: object, model: Model, layout: Layout, missing: Array | None) -> Values:
        dims, _, _, picture = self._statement
        return read_step(picture.step(tau) if picture else tau, layout, [dims], missing)

    def _embedding(self, model: Model, y: Array) -> Embedding | None:
        return self._statement.embedding or super()._embedding(model, y)

    def _pieces(self, site: Site) -> list[Piece]:
        self._current_source()
        site.reader.watch.include(self._watch)
        site.shape(self._statement.dims)
        pieces = self._pieces_of_unknowns(site)[0]
        embedding = self._statement.embedding
        return embedding.nested(pieces) if embedding else pieces
