"""What the solver asks of a method, and what the driver asks of one run of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import ClassVar, TypeVar, cast

from ..._backends.arrays import Array
from ..._model.formulation import Formulation
from ..._model.linear.coefficients import NotLocal
from ..._model.memo import Memo
from ..._model.problem import Problem
from ..._stencil.locality import Local
from ..._stencil.recognition import Scope
from ..evidence.measurement import ExactAnswer, Measurement
from ..iterate import Iterate
from ..listener import Listener
from ..options import Options
from ..spectra import Spectra

T = TypeVar("T")


class NotApplicable(Exception):
    """A method cannot solve a formulation. The message says what it needs."""

    def error(self, name: str) -> ValueError:
        return ValueError(f"method={name!r} does not apply here: it needs {self}")


def require(condition: object, need: str) -> None:
    if not condition:
        raise NotApplicable(need)


class Run(ABC):
    """The state of one solve. It advances and measures, but never decides to stop."""

    #: The driver sets it.
    listener: Listener | None = None

    def announce(self, count: int = 1) -> None:
        """Say that so many iterations begin. Each `advance` announces all that it takes."""
        if self.listener:
            self.listener.before(count)

    def announced(self, steps: list[T]) -> Iterator[list[T]]:
        """Announce and yield the iterations of one sweep: singly, if each point is wanted."""
        singly = self.listener is not None and self.listener.wants_each
        for batch in [[step] for step in steps] if singly else [steps]:
            self.announce(len(batch))
            yield batch

    @abstractmethod
    def current(self) -> Array:
        """Return the point of the last iteration, and change nothing that the run goes on with."""

    @cached_property
    def borrowed(self) -> ExitStack:
        """What the run holds on loan, such as an engine. The driver gives it back."""
        return ExitStack()

    def check_interval(self, asked: int) -> int:
        """Say how many iterations to run before the next measurement. The rule wants `asked`."""
        return asked

    @abstractmethod
    def advance(self, count: int) -> int:
        """Run from 1 to `count` iterations, and say how many."""

    @abstractmethod
    def measure(self) -> Measurement:
        """Return the current `x`, and the sums from which its error is judged."""

    def answer(self, measured: Measurement) -> Array:
        """Return the `x` of the last measurement, which a run may put off computing."""
        return measured.x

    @abstractmethod
    def end(self) -> Iterate:
        """Return the iterate of the last measurement. The run is not used again."""


class Method(ABC):
    """A method that is ready for one formulation. It holds what lasts between calls.

    The constructor raises `NotApplicable` if the method cannot solve ``tools.form``. What should
    outlast a change of the model, such as a factor, goes into ``tools.memo``.
    """

    name: ClassVar[str]
    #: What `explain` adds to the name, if two methods share it.
    variant: ClassVar[str] = ""
    #: Whether the quadratic term may be 0 at some entries, and whether it may be absent.
    fills_missing: ClassVar[bool] = False
    needs_quadratic: ClassVar[bool] = True
    #: Whether NumPy data in single precision are widened when it takes over.
    needs_double: ClassVar[bool] = False
    #: Whether it takes the terms as they are stated, and the user's own `mu` and `alpha`.
    is_literal: ClassVar[bool] = False
    #: Whether it needs the taps of the operators, and whether it needs no more than their products.
    needs_taps: ClassVar[bool] = False
    is_matrix_free: ClassVar[bool] = False

    def __init__(self, tools: "Toolbox") -> None:
        self.form = tools.form
        require(tools.form.spec.has_quadratic or not self.needs_quadratic, "an input y")
        complete = not tools.form.spec.has_missing
        require(self.fills_missing or complete, "a finite tau, and no missing data")

    def remarks(self) -> list[str]:
        """Return what `explain` says of how it will treat the terms."""
        return []

    def takes_single(self, problem: Problem, options: Options) -> bool:
        """Say whether it can begin on NumPy data in single precision."""
        # Without a proof, single precision has too few digits for the other criteria.
        return not self.needs_double and (self.form.certified or options.fixed_budget)


M = TypeVar("M", bound=Method)


class Toolbox:
    """The methods for one formulation, each made ready when it is first asked for."""

    def __init__(self, form: Formulation, memo: Memo, scope: Scope | None = None) -> None:
        self.scope = scope or Scope()
        self.form = form
        self.memo = memo
        self._ready: dict[type[Method], Method | str] = {}

    @cached_property
    def _local(self) -> Local | str:
        try:
            return Local(self.form, self.memo, self.scope)
        except NotLocal as need:
            return str(need)

    @property
    def local(self) -> Local | None:
        """The local terms on their grid, if there are any."""
        return None if isinstance(self._local, str) else self._local

    @property
    def on_several_axes(self) -> bool:
        """Whether local terms couple the entries along more than one axis of their grid."""
        return self.local is not None and self.local.axes > 1

    @cached_property
    def local_priors(self) -> tuple[Local | None, list[int]]:
        """In a minimisation: the terms that make a local prox with ``g``, and their blocks."""
        # A convolution may be local too, but an FFT applies it sooner than a kernel compiles.
        maps = [block.map for block in self.form.blocks]
        known = [m.node.explicit or m.node.has_derivative or m.sparse is not None for m in maps]
        blocks = [k for k in compress(range(len(maps)), known) if maps[k].gram is None]
        with suppress(NotLocal):
            while blocks:
                local = Local(self.form.prox_of(blocks), self.memo, self.scope)
                if local.whole:
                    return local, blocks
                blocks = [blocks[term.block] for term in local.found.terms]
        return None, []

    @cached_property
    def spectra(self) -> Spectra | None:
        """In a minimisation: a basis that diagonalises a sum of squares, if there is one."""
        has_basis = any(block.map.gram for block in self.form.blocks)
        return Spectra.of(self.form, *self.local_priors) if has_basis else None

    def require_local(self) -> Local:
        if isinstance(self._local, str):
            raise NotApplicable(self._local)
        return self._local

    def need(self, kind: type[Method]) -> str | None:
        """Return what the method lacks here, or None if it applies."""
        if kind not in self._ready:
            try:
                self._ready[kind] = kind(self)
            except NotApplicable as need:
                self._ready[kind] = str(need)
        found = self._ready[kind]
        return found if isinstance(found, str) else None

    def get(self, kind: type[M]) -> M | None:
        return None if self.need(kind) else cast(M, self._ready[kind])


Answer = TypeVar("Answer", bound=ExactAnswer | None)


def without_slope(solve: Callable[..., Answer], problem: Problem, *others: object) -> Answer:
    """Solve a problem that has no missing data. A linear term only shifts its input."""
    form = problem.form
    if form.slope is None:
        return solve(problem, *others)
    shifted = replace(problem, g=form.untilted_g, y=problem.y - problem.tau * form.slope)
    answer = solve(shifted, *others)
    if answer is None:
        return answer
    return cast(Answer, answer._replace(displacement=problem.space.norm(answer.x - problem.y)))


class Exact(Method):
    """A method that needs neither a start nor iterations. It sees ``form.untilted_g`` as ``g``."""

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        require(form.slope is None or not form.spec.has_missing, "no linear term with missing data")

    @abstractmethod
    def solve(self, problem: Problem) -> ExactAnswer:
        """Return the answer with its error, and a dual for each block."""


class Iterative(Method):
    #: Whether a warm start that turns out worse than none may be dropped.
    may_restart: ClassVar[bool] = True
    #: Whether an estimate may end its solves. It may not if they end exactly.
    may_estimate: ClassVar[bool] = True
    #: As a successor: its iterations in each turn. None means to run to the end.
    turns: ClassVar[tuple[int | None, ...]] = (None,)
    #: If a warm start does not make it cheap: the iterations that test its last answer.
    recheck: ClassVar[int | None] = None

    @classmethod
    def cost(cls, tools: Toolbox, problem: Problem) -> float:
        """Return what it costs to finish a slow solve, in the unit of `costs`, or infinity."""
        return math.inf

    @property
    def iteration_cost(self) -> float:
        return 1.0

    def is_affordable(self, problem: Problem) -> bool:
        """Say whether it fits in memory, which may take longer to find out than its `cost`."""
        return True

    def shortcut(self, problem: Problem, warm: bool) -> ExactAnswer | None:
        """Return what `Exact.solve` would, if this input happens to need no iterations."""
        return None

    @abstractmethod
    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        """Begin a solve. `start` may be any finite iterate."""
