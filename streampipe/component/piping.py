"""Turns a component's options into an aiostream source function or pipable operator."""

from __future__ import annotations

from collections.abc import AsyncIterable, Callable
from functools import update_wrapper
from typing import TYPE_CHECKING, Any, Generic, ParamSpec

from streampipe.component.operator import OperatorSpec
from streampipe.component.source import SourceSpec
from streampipe.component.validation import validate

if TYPE_CHECKING:
    from streampipe.runtime.streams import BatchStream

P = ParamSpec("P")


def source_function(spec: Callable[P, SourceSpec]) -> Callable[P, BatchStream]:
    """A function that takes `spec`'s options and returns a stream of batches."""

    def source(*args: P.args, **kwargs: P.kwargs) -> BatchStream:
        from streampipe.runtime.streams import BatchStream

        given = spec(*args, **kwargs)
        return BatchStream([validate(type(given), given)])

    return update_wrapper(source, spec, updated=())


class Pipable(Generic[P]):
    """An operator for aiostream: `operator(stream, ...)`, or `stream | operator.pipe(...)`."""

    def __init__(self, spec: Callable[P, OperatorSpec]) -> None:
        self._spec = spec
        self.__doc__ = spec.__doc__

    def __call__(
        self, source: AsyncIterable[Any], /, *args: P.args, **kwargs: P.kwargs
    ) -> BatchStream:
        return self.pipe(*args, **kwargs)(source)

    def pipe(
        self, *args: P.args, **kwargs: P.kwargs
    ) -> Callable[[AsyncIterable[Any]], BatchStream]:
        from streampipe.runtime.streams import BatchStream

        given = self._spec(*args, **kwargs)
        checked = validate(type(given), given)
        return lambda source: BatchStream.of(source).then(checked)
