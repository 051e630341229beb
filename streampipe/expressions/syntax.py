"""From an expression's text to its tree, by precedence climbing."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from typing import Any, NamedTuple

from streampipe.component import seconds
from streampipe.errors import ConfigError

MAX_LENGTH = 200_000  # room for a list of ten thousand networks
MAX_DEPTH = 100


@dataclass(frozen=True)
class Literal:
    value: Any  # None, a bool, a number, text, an address or a network


@dataclass(frozen=True)
class Name:
    name: str
    quoted: bool = False


@dataclass(frozen=True)
class Call:
    """An operator, a function, or a list (whose `function` is "[]")."""

    function: str
    arguments: tuple[Node, ...]
    depth: int


Node = Literal | Name | Call

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<address>(?:\d+(?:\.\d+){3}|[0-9a-fA-F]{0,4}(?::[0-9a-fA-F]{0,4}){2,7}(?:\.\d+){0,3})(?:/\d+)?)
    | (?P<duration>\d+(?:\.\d+)?(?:ns|us|ms|s|m|h|d)\b)
    | (?P<number>0[xX][0-9a-fA-F]+|(?:\d[\d_]*(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    | (?P<quoted>`[^`]+`)
    | (?P<word>[^\W\d][\w.]*)
    | (?P<symbol>==|!=|<=|>=|//|<<|>>|&&|\|\||[-+*/%<>&|^!()\[\],])
    | (?P<end>\Z)
    | (?P<unknown>.)
    )""",
    re.VERBOSE | re.DOTALL,
)
_SYNONYMS = {"&&": "and", "||": "or", "!": "not"}
_KEYWORDS = {"and", "or", "not", "in", "is", "has"}
_WORD_VALUES = {"true": True, "false": False, "missing": None, "null": None, "none": None}

_NOT, _COMPARISON, _NEGATION = 3, 4, 11
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "in", "not", "is", "has"), _COMPARISON),
    "|": 5,
    "^": 6,
    "&": 7,
    **dict.fromkeys(("<<", ">>"), 8),
    **dict.fromkeys(("+", "-"), 9),
    **dict.fromkeys(("*", "/", "//", "%"), 10),
}


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ConfigError(f"an expression can have at most {MAX_LENGTH:,} characters")
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")
    return tree


def walk(node: Node) -> Iterator[Node]:
    yield node
    for argument in node.arguments if isinstance(node, Call) else ():
        yield from walk(argument)


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        spelled, at = match[kind], match.start(kind)
        if kind == "word" and spelled.lower() in _KEYWORDS:
            kind, spelled = "symbol", spelled.lower()
        yield _Token(kind, _SYNONYMS.get(spelled, spelled), at)


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._nesting = 0

    def expression(self, tighter_than: int = 0) -> Node:
        self._nesting += 1
        if self._nesting > MAX_DEPTH:
            raise self._too_deep()
        left = self._operand()
        while (precedence := self._precedence()) > tighter_than:
            if precedence == _COMPARISON:
                left = self._comparisons(left)
            else:
                symbol, operands = self._take().text, [left, self.expression(precedence)]
                while symbol in ("and", "or") and self._accept(symbol):  # flat, so not deep
                    operands.append(self.expression(precedence))
                left = self._call(symbol, *operands)
        self._nesting -= 1
        return left

    def expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._unexpected(self._next, f'"{text}"' if text else "an operator or the end")

    def _precedence(self) -> int:
        return _PRECEDENCE.get(self._next.text, 0) if self._next.kind == "symbol" else 0

    def _comparisons(self, left: Node) -> Node:
        """`a < b <= c` means `a < b and b <= c`."""
        links: list[Node] = []
        while self._precedence() == _COMPARISON:
            symbol = self._take().text
            negated = symbol == "not" or (symbol == "is" and self._accept("not"))
            if symbol == "not":
                self.expect(symbol := "in")
            if links and isinstance(left, Call) and left.depth > 3:
                raise ConfigError(
                    'join these comparisons with "and"'
                )  # sharing would multiply work
            right = self.expression(_COMPARISON)
            link = self._call("==" if symbol == "is" else symbol, left, right)
            links.append(self._call("not", link) if negated else link)
            left = right
        return links[0] if len(links) == 1 else self._call("and", *links)

    def _operand(self) -> Node:
        token = self._take()
        match token.kind, token.text:
            case "symbol", "not":
                return self._call("not", self.expression(_NOT))
            case "symbol", "-" if self._next.text == str(2**63):  # it fits only with its sign
                return Literal(-int(self._take().text))
            case "symbol", "-":
                operand = self.expression(_NEGATION)
                is_number = isinstance(operand, Literal) and type(operand.value) in (int, float)
                if isinstance(operand, Literal) and is_number and operand.value != -(2**63):
                    return Literal(-operand.value)
                return self._call("-", Literal(0), operand)
            case "symbol", "(":
                items = self._items(")")
                return items[0] if len(items) == 1 else self._call("[]", *items)
            case "symbol", "[":
                return self._call("[]", *self._items("]"))
            case "word", word if word.lower() in _WORD_VALUES:
                return Literal(_WORD_VALUES[word.lower()])
            case "word", word:
                return (
                    self._call(word.lower(), *self._items(")")) if self._accept("(") else Name(word)
                )
            case "quoted", quoted:
                return Name(quoted[1:-1], quoted=True)
            case (("address" | "duration" | "number" | "text"), _):
                try:
                    return Literal(_value(token))
                except ValueError as error:
                    raise ConfigError(f"at character {token.at + 1}: {error}") from None
        raise self._unexpected(token, "a value")

    def _items(self, closer: str) -> list[Node]:
        items = []
        while not self._accept(closer):
            items.append(self.expression())
            if not self._accept(","):
                self.expect(closer)
                break
        return items

    def _call(self, function: str, *arguments: Node) -> Call:
        depth = 1 + max((each.depth for each in arguments if isinstance(each, Call)), default=0)
        if depth > MAX_DEPTH:
            raise self._too_deep()
        return Call(function, arguments, depth)

    def _take(self) -> _Token:
        token, self._next = self._next, next(self._tokens, self._next)
        return token

    def _accept(self, text: str) -> bool:
        found = self._next.text == text and self._next.kind in ("symbol", "end")
        if found:
            self._take()
        return found

    def _too_deep(self) -> ConfigError:
        return ConfigError(f"the expression is nested more than {MAX_DEPTH} deep")

    def _unexpected(self, token: _Token, expected: str) -> ConfigError:
        found = f'"{token.text:.40}"' if token.text else "the end"
        hints = {
            "=": ' To compare, write "==".',
            '"': " It is never closed.",
            "'": " It is never closed.",
        }
        return ConfigError(
            f"expected {expected} at character {token.at + 1}, but found {found}."
            + hints.get(token.text, "")
        )


def _value(token: _Token) -> Any:
    text = token.text
    if token.kind == "address":
        return ip_network(text, strict=False) if "/" in text else ip_address(text)
    if token.kind == "duration":
        return seconds(text)
    if token.kind == "text":
        return re.sub(r"\\([\\\"'])", r"\1", text[1:-1])
    if text[:2].lower() != "0x" and not text.replace("_", "").isdigit():
        return float(text)
    number = int(text, 16 if text[:2].lower() == "0x" else 10)
    if number >= 2**63:
        raise ValueError(f"{text:.40} does not fit in 64 bits")
    return number
