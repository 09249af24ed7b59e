"""Reading the user's arguments into a model. Only this folder knows other libraries' classes."""

from .._solving.options import Options
from .limits import MOST_TERMS, check_limit
from .operators import is_distributed
from .source import Source
from .terms import Arguments

__all__ = ["Arguments", "Source", "source_of"]


def source_of(arguments: Arguments, options: Options) -> Source:
    """Return the kind of source that suits the operators. Only a distributed one imports MPI."""
    if isinstance(arguments.f, list | tuple):
        check_limit(len(arguments.f), MOST_TERMS, "the number of terms in f")
    for operator in arguments.C if isinstance(arguments.C, list | tuple) else [arguments.C]:
        if is_distributed(operator):
            from .distributed import DistributedSource

            return DistributedSource(arguments, options, operator)
    return Source(arguments, options)
