"""Comparisons, arithmetic and logic over columns. A missing operand gives a missing result."""

import operator
from collections.abc import Callable
from functools import reduce
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import Any

import numpy as np

from streampipe.batch import Column, Kind
from streampipe.batch.addresses import address_words, in_network
from streampipe.batch.arrays import INT64_MIN, Array, Mask
from streampipe.batch.kinds import NUMBERS
from streampipe.batch.times import SECOND
from streampipe.errors import InputError
from streampipe.expressions.integers import among, comparable, overflowed
from streampipe.expressions.names import CONSTANTS
from streampipe.expressions.operands import Constant, as_addresses, require, result, truth, widened

_Binary = Callable[[Any, Any], Any]
COMPARISONS: dict[str, _Binary] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
ARITHMETIC: dict[str, _Binary] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
}
BITWISE: dict[str, _Binary] = {
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
    "has": lambda flags, wanted: flags & wanted == wanted,
}


def compare(symbol: str, left: Column, right: Column) -> Column:
    left, right = _read_as(left, right.kind), _read_as(right, left.kind)
    kinds = {left.kind, right.kind}
    a, b = left.values, right.values
    if Kind.ADDRESS in kinds and kinds <= {Kind.ADDRESS, Kind.TEXT}:
        if symbol not in ("==", "!="):
            raise InputError('addresses have no order. To test a range, write "in 10.0.0.0/8".')
        left, right = as_addresses(left), as_addresses(right)
        different = address_words(left.values) ^ address_words(right.values)
        a, b = different[:, 0] | different[:, 1], np.zeros(1, np.uint64)
    elif kinds == {Kind.TEXT}:
        a, b = _texts(left), _texts(right)
    elif not (kinds <= NUMBERS or kinds == {Kind.TIME}):
        hint = " Pick a part, as in size.p99 or hosts.value." * bool(kinds & _RESULTS)
        raise InputError(f"{left.kind.value} cannot be compared with {right.kind.value}.{hint}")
    elif Kind.FLOAT in kinds:
        a, b = comparable(a, b)
    elif isinstance(right, Constant):
        b = b.item()  # numpy then compares in the column's own narrow type
    return result(Kind.BOOLEAN, COMPARISONS[symbol](a, b), left, right)


_RESULTS = {Kind.QUANTILES, Kind.TOP, Kind.ESTIMATE}


def _texts(column: Column) -> Array:
    return column.values if column.missing is None else np.where(column.missing, "", column.values)


def _read_as(operand: Column, kind: Kind) -> Column:
    """A constant in the kind of what it is compared with, such as "tcp" beside `proto`."""
    if not isinstance(operand, Constant):
        return operand
    if kind is Kind.TEXT and operand.spelling:
        return Constant(operand.spelling)
    if operand.kind is not Kind.TEXT:
        return operand
    text = operand.values[0]
    if kind is Kind.INTEGER and text.lower() in CONSTANTS:
        return Constant(CONSTANTS[text.lower()])
    if kind in (Kind.TIME, Kind.ADDRESS):
        parsed = operand.as_times() if kind is Kind.TIME else as_addresses(operand)
        if parsed.is_missing()[0]:
            raise InputError(f'"{text}" cannot be compared with {kind.value}, as it is not one')
        return parsed
    return operand


def calculate(symbol: str, left: Column, right: Column) -> Column:
    if Kind.TIME in (left.kind, right.kind):
        return _calculate_times(symbol, left, right)
    require(symbol, NUMBERS, left, right)
    a, b = widened(left), widened(right)
    with np.errstate(all="ignore"):
        values = ARITHMETIC[symbol](a, b)
        invalid = b == 0 if symbol in ("/", "//", "%") else None
        if values.dtype.kind == "i" and symbol == "//":
            invalid = invalid | ((a == INT64_MIN) & (b == -1))
        elif values.dtype.kind == "i" and symbol != "%":
            invalid = overflowed(ARITHMETIC[symbol], a, b, values)
    kind = Kind.FLOAT if values.dtype.kind == "f" else Kind.INTEGER
    return result(kind, values, left, right, invalid=invalid)


def _calculate_times(symbol: str, left: Column, right: Column) -> Column:
    """Lengths of time are seconds: time - time is a number, and time ± number is a time."""
    if symbol == "-" and left.kind is right.kind:
        a, b = left.values, right.values
        nanoseconds = a - b
        if (wrapped := overflowed(operator.sub, a, b, nanoseconds)) is not None and wrapped.any():
            nanoseconds = np.where(wrapped, a.astype(np.float64) - b, nanoseconds)
        return result(Kind.FLOAT, nanoseconds / SECOND, left, right)
    if symbol == "+" and right.kind is Kind.TIME:
        left, right = right, left
    if symbol not in ("+", "-") or left.kind is not Kind.TIME or right.kind not in NUMBERS:
        raise InputError("times can only be subtracted, or moved by a number of seconds")
    shift = right.as_times("s")
    moved = ARITHMETIC[symbol](left.values, shift.values)
    invalid = overflowed(ARITHMETIC[symbol], left.values, shift.values, moved)
    return result(Kind.TIME, moved, left, shift, invalid=invalid)


def bitwise(symbol: str, left: Column, right: Column) -> Column:
    require(symbol, {Kind.INTEGER}, left, right)
    kind = Kind.BOOLEAN if symbol == "has" else Kind.INTEGER
    a, b = widened(left), widened(right)
    values = BITWISE[symbol](a, b)
    invalid = b < 0 if symbol in ("<<", ">>") else None
    if symbol == "<<":
        invalid = invalid | (values >> b != a)
    return result(kind, values, left, right, invalid=invalid)


def logic(word: str, operands: list[Column]) -> Column:
    """Three-valued, as in SQL: `missing and false` is false, and `missing or true` is true."""
    trues, falses = zip(*(truth(word, operand) for operand in operands), strict=True)
    if word == "not":
        true, false = falses[0], trues[0]
    elif word == "and":
        true, false = reduce(operator.and_, trues), reduce(operator.or_, falses)
    else:
        true, false = reduce(operator.or_, trues), reduce(operator.and_, falses)
    return Column(Kind.BOOLEAN, true, true == false)


class Members:
    """The right side of `in`: numbers, text, addresses or networks, prepared once."""

    def __init__(self, items: list[tuple[Any, str | None]]) -> None:
        """Each item is a value and, for a named constant, its name."""
        self._items = items
        self._networks: list[IPv4Network | IPv6Network] | None = None
        addresses = IPv4Address | IPv6Address | IPv4Network | IPv6Network
        self._holds_addresses = any(
            isinstance(value, addresses) or _is_network_text(value) for value, _ in items
        )

    def contain(self, column: Column) -> Column:
        if column.kind is Kind.ADDRESS or (column.kind is Kind.TEXT and self._holds_addresses):
            column = as_addresses(column)
            found = self._contain_addresses(column.values)
        elif column.kind is Kind.TEXT:
            texts = {self._as(str, spelling or value, column) for value, spelling in self._items}
            found = np.array([text in texts for text in column.values.tolist()], np.bool_)
        else:
            require("in", NUMBERS, column)
            named = (CONSTANTS.get(str(value).lower(), value) for value, _ in self._items)
            found = among(column.values, [self._as(int | float, n, column) for n in named])
        return result(Kind.BOOLEAN, found, column)

    @staticmethod
    def _as(wanted: Any, value: Any, column: Column) -> Any:
        if not isinstance(value, wanted):
            raise InputError(f"{column.kind.value} cannot be compared with {value!r}")
        return value

    def _contain_addresses(self, addresses: Array) -> Mask:
        if self._networks is None:
            try:
                self._networks = [ip_network(str(value), strict=False) for value, _ in self._items]
            except ValueError as error:
                raise InputError(str(error)) from None
        found = np.zeros(len(addresses), np.bool_)
        for network in self._networks:
            found |= in_network(addresses, network.network_address.packed, network.prefixlen)
        return found


def _is_network_text(value: Any) -> bool:
    try:
        return isinstance(value, str) and "/" in value and bool(ip_network(value, strict=False))
    except ValueError:
        return False
