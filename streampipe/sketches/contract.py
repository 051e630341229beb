"""What every sketch promises: it is safe under threads, can be copied, and shows its settings."""

import inspect
import threading
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, Self

from streampipe.errors import ConfigError, InputError


class MergeError(ConfigError, InputError):
    """Two sketches cannot be merged. The cause may be the caller's settings, or stored data."""


class Sketch:
    """A subclass has `count`, `skipped`, `update`, `to_bytes` and `from_bytes`."""

    __slots__ = ()

    def copy(self) -> Self:
        """A sketch of its own, in the same state."""
        load, arguments = self.__reduce__()
        twin: Self = load(*arguments)
        return twin

    def __reduce__(self: Any) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)

    def __repr__(self: Any) -> str:
        names = inspect.signature(type(self).__init__).parameters
        settings = [f"{name}={getattr(self, name)!r}" for name in names if hasattr(self, name)]
        seen = f"{self.count} values" + f" and {self.skipped} skipped" * bool(self.skipped)
        return f"<{type(self).__name__} of {seen}: {', '.join(settings)}>"


class LockedSketch(Sketch):
    """Each public method and property of a subclass holds the sketch's lock. `merge` holds both."""

    __slots__ = ("_lock",)

    if TYPE_CHECKING:  # an annotation would make it part of a `DeclaredState`
        _lock: threading.RLock

    def __new__(cls, *_arguments: Any, **_keywords: Any) -> Self:
        sketch = super().__new__(cls)
        sketch._lock = threading.RLock()
        return sketch

    def __init_subclass__(cls) -> None:
        for name in dir(cls):
            member = inspect.getattr_static(cls, name)
            if name.startswith("_") and name != "__len__":
                continue
            if isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(_locked(member.fget)))
            elif inspect.isfunction(member):
                setattr(cls, name, _locked(member))


def require_same_class(kind: type, other: object) -> None:
    """For `merge`."""
    if not isinstance(other, kind):
        name = kind.__name__
        raise MergeError(f"{name} can merge only {name}, not {type(other).__name__}")


def _locked(method: Callable[..., Any]) -> Callable[..., Any]:
    if hasattr(method, "holds_lock"):
        return method

    def alone(self: LockedSketch, *arguments: Any, **keywords: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **keywords)

    def with_other(self: LockedSketch, other: object, *arguments: Any, **keywords: Any) -> Any:
        # Taking them in one order keeps two threads that merge crosswise from deadlocking.
        first, second = sorted((self, other if isinstance(other, LockedSketch) else self), key=id)
        with first._lock, second._lock:
            return method(self, other, *arguments, **keywords)

    locked = wraps(method)(with_other if method.__name__ == "merge" else alone)
    vars(locked)["holds_lock"] = True
    return locked
