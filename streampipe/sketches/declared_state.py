"""Stores an object as the attributes that its class declares, and validates them on loading.

The payload is a 32-bit length, that much JSON, and the arrays, little-endian, in the order in
which the JSON names them. Attribute names, without a leading underscore, are part of the format.
"""

import json
import struct
import types
from functools import cache
from typing import Any, ClassVar, Literal, Self, Union, get_args, get_origin, get_type_hints

import numpy as np

from streampipe import envelope
from streampipe.errors import InputError

_VERSION = 1
_LENGTH = struct.Struct("<I")
_ARRAY_TYPES = ("<i8", "<u8", "<f8")


def require(condition: object, what: str) -> None:
    """For `_validate`: refuse a stored state in which `condition` does not hold."""
    if not condition:
        raise ValueError(what)


class DeclaredState:
    """Gives a class `to_bytes` and `from_bytes` over the attributes annotated in its body."""

    _TAG: ClassVar[bytes]

    def to_bytes(self) -> bytes:
        """The whole state, versioned and checksummed."""
        arrays: list[bytes] = []
        outline = json.dumps(_encode(self, arrays), separators=(",", ":")).encode()
        payload = b"".join([_LENGTH.pack(len(outline)), outline, *arrays])
        return envelope.seal(self._TAG, _VERSION, payload)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """An object that continues exactly as the stored one would have."""
        _, payload = envelope.unseal(data, cls._TAG, _VERSION, cls.__name__)
        try:
            end = _LENGTH.size + _LENGTH.unpack_from(payload)[0]
            decoder = _Decoder(payload, end)
            restored: Self = decoder.decode(cls, json.loads(payload[_LENGTH.size : end]))
            require(decoder.offset == len(payload), "it has bytes left over")
        except (ValueError, ArithmeticError, RecursionError, struct.error) as error:
            raise InputError(f"the stored {cls.__name__} is damaged: {error}") from None
        return restored

    def _validate(self) -> None:
        """Raise ValueError unless the attributes, whose types are right, agree with each other."""


@cache
def _declared(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}


def _encode(value: Any, arrays: list[bytes]) -> Any:
    if isinstance(value, DeclaredState):
        names = _declared(type(value))  # type: ignore[arg-type]
        return {name.lstrip("_"): _encode(getattr(value, name), arrays) for name in names}
    if isinstance(value, np.ndarray):
        stored_type = value.dtype.newbyteorder("<")
        arrays.append(value.astype(stored_type, copy=False).tobytes())
        return [stored_type.str, len(value)]
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


class _Decoder:
    def __init__(self, payload: bytes, offset: int) -> None:
        self._payload = payload
        self.offset = offset

    def decode(self, hint: Any, found: Any) -> Any:
        origin, arguments = get_origin(hint), get_args(hint)
        if origin in (Union, types.UnionType):
            matching = [option for option in arguments if _has_shape(option, found)]
            require(matching, "a field has the wrong type")
            return self.decode(matching[0], found)
        require(_has_shape(hint, found), "a field has the wrong type")
        if origin is np.ndarray:
            return self._array(get_args(arguments[1])[0], found)
        if origin is list:
            return [self.decode(arguments[0], item) for item in found]
        return self._object(hint, found) if isinstance(found, dict) else found

    def _object(self, cls: type[DeclaredState], found: dict[str, Any]) -> DeclaredState:
        restored = cls.__new__(cls)
        for name, hint in _declared(cls).items():  # type: ignore[arg-type]
            object.__setattr__(restored, name, self.decode(hint, found[name.lstrip("_")]))
        restored._validate()
        return restored

    def _array(self, scalar: Any, found: list[Any]) -> Any:
        stored_type, length = found
        require(stored_type in _ARRAY_TYPES and type(length) is int, "an array header is invalid")
        require(0 <= length * 8 <= len(self._payload) - self.offset, "an array is cut short")
        array = np.frombuffer(self._payload, stored_type, length, self.offset)
        self.offset += array.nbytes
        allowed = (np.int64, np.float64) if scalar is Any else (scalar,)
        require(array.dtype.type in allowed, "an array has the wrong type")
        require(not np.isnan(array).any(), "an array holds NaN")
        return array.astype(array.dtype.type)


def _has_shape(hint: Any, found: Any) -> bool:
    origin = get_origin(hint)
    if origin is Literal:
        return found in get_args(hint)
    if origin in (list, np.ndarray):
        return isinstance(found, list)
    if issubclass(hint, DeclaredState):
        names = {name.lstrip("_") for name in _declared(hint)}
        return isinstance(found, dict) and found.keys() == names
    if type(found) is int:
        return hint in (int, float) and -(2**63) <= found < 2**64
    return type(found) is hint and found == found
