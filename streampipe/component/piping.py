"""Turns a component's options into an aiostream source function or pipable operator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import update_wrapper
from inspect import Parameter, cleandoc, signature
from typing import TYPE_CHECKING, Any, Generic, ParamSpec

from streampipe.component.operator import OperatorSpec
from streampipe.component.source import SourceSpec
from streampipe.component.validation import validate

if TYPE_CHECKING:
    from streampipe.runtime.streams import BatchStream, Input

P = ParamSpec("P")


def source_function(spec: Callable[P, SourceSpec]) -> Callable[P, BatchStream]:
    """A function that takes `spec`'s options and returns a stream of batches."""

    def source(*args: P.args, **kwargs: P.kwargs) -> BatchStream:
        from streampipe.runtime.streams import BatchStream

        given = spec(*args, **kwargs)
        return BatchStream([validate(type(given), given)])

    update_wrapper(source, spec, updated=())
    _describe(source, spec, "BatchStream")
    return source


class Step:
    """An operator with its options. Whatever `sources.records` takes may stand on its left."""

    # These ask numpy and pandas to leave `|` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    def __init__(self, spec: OperatorSpec) -> None:
        self._spec = spec

    def __call__(self, source: Input) -> BatchStream:
        from streampipe.runtime.streams import BatchStream

        return BatchStream.of(source).then(self._spec)

    __ror__ = __call__


class Pipable(Generic[P]):
    """An operator for aiostream: `operator(stream, ...)`, or `stream | operator.pipe(...)`."""

    def __init__(self, spec: Callable[P, OperatorSpec]) -> None:
        self._spec = spec
        _describe(self, spec, "BatchStream", Parameter("source", Parameter.POSITIONAL_ONLY))

        # Every operator shares the method, so each gets a function to carry its own options.
        def pipe(*args: P.args, **kwargs: P.kwargs) -> Step:
            return type(self).pipe(self, *args, **kwargs)

        _describe(pipe, spec, "Step")
        vars(self)["pipe"] = pipe

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._spec,)

    def __call__(self, source: Input, /, *args: P.args, **kwargs: P.kwargs) -> BatchStream:
        """The stream that results from passing `source` through the operator."""
        return self.pipe(*args, **kwargs)(source)

    def pipe(self, *args: P.args, **kwargs: P.kwargs) -> Step:
        """The operator with these options, to stand on the right of `|`."""
        given = self._spec(*args, **kwargs)
        return Step(validate(type(given), given))


def _describe(function: Any, spec: Any, returns: str, *first: Parameter) -> None:
    """Give `function` the signature and descriptions of `spec`'s options, for `help`."""
    given = signature(spec)
    parameters = [*first, *given.parameters.values()]
    if len({each.name for each in parameters}) < len(parameters):  # an option is called `source`
        parameters[0] = parameters[0].replace(name="_source")
    function.__signature__ = given.replace(parameters=parameters, return_annotation=returns)
    lines = [
        f"    {each.name}: {each.metadata.get('description', '')}"
        for each in (fields(spec) if is_dataclass(spec) else ())
    ]
    options = "\n".join(["\n\nOptions:", *lines]) if lines else ""
    function.__doc__ = cleandoc(spec.__doc__ or "") + options
