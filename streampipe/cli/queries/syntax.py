"""Reads the lists that `query` takes, such as `n=count, slow=p99(ms), top(src, weight=length)`.

Each piece keeps its place in the argument, so that a mistake can be pointed at.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from streampipe.errors import ConfigError, printable

_QUOTED = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`]*`"""
_STRUCTURE = re.compile(rf"""{_QUOTED}|[(\[\]),"'`]""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]"}
_NAMED = re.compile(r"([^\W\d][\w.-]*|`[^`]+`)\s*=(?!=)")
_CALL = re.compile(r"([^\W\d][\w.]*)\s*(?:\((.*)\))?", re.DOTALL)
_CHARACTER = re.compile(r"at character (\d+)")
_SHOWN = 100


class QueryError(ConfigError):
    def __init__(self, piece: Piece, problem: str) -> None:
        super().__init__(problem)
        self.piece = piece

    def lines(self) -> list[str]:
        """The problem, and the argument with a caret under its place."""
        whole, start, end = self.piece.whole, self.piece.start, self.piece.end
        first = max(start - _SHOWN // 2, 0) if len(whole) > _SHOWN else 0
        before = f"  {self.piece.flag} " if self.piece.flag else "  "
        before += printable(whole[first:start])
        marks = "^" * max(len(printable(whole[start : min(end, first + _SHOWN)])), 1)
        rest = printable(whole[start : first + _SHOWN])
        return [f"error: {printable(str(self))}", before + rest, " " * len(before) + marks]


@dataclass(frozen=True)
class Piece:
    """A stretch of one argument of the command, which `flag` introduced."""

    flag: str
    whole: str
    start: int
    end: int

    @staticmethod
    def of(flag: str, text: str) -> Piece:
        return Piece(flag, text, 0, len(text)).part(0, len(text))

    @property
    def text(self) -> str:
        return self.whole[self.start : self.end]

    def part(self, start: int, end: int) -> Piece:
        """By offsets into `text`, and without the spaces around it."""
        inner = self.text[start:end]
        start += self.start + len(inner) - len(inner.lstrip())
        return replace(self, start=start, end=start + len(inner.strip()))

    def items(self) -> list[Piece]:
        """Parted at the commas that are outside brackets and quotes."""
        items, opened, start = [], list[re.Match[str]](), 0
        for mark in _STRUCTURE.finditer(self.text):
            if mark[0] in _CLOSERS:
                opened.append(mark)
            elif mark[0] in _CLOSERS.values():
                if not opened or _CLOSERS[opened.pop()[0]] != mark[0]:
                    raise QueryError(self.part(*mark.span()), f'this "{mark[0]}" closes nothing')
            elif mark[0] == "," and not opened:
                items.append(self.part(start, mark.start()))
                start = mark.end()
            elif mark[0] in "\"'`":
                raise QueryError(self.part(*mark.span()), "this quote is never closed")
        if opened:
            raise QueryError(
                self.part(*opened[-1].span()), f'this "{opened[-1][0]}" is never closed'
            )
        return [item for item in [*items, self.part(start, len(self.text))] if item.text]

    def named(self) -> tuple[str | None, Piece]:
        """The name in `name=value`, and the value."""
        if not (found := _NAMED.match(self.text)):
            return None, self
        if not (value := self.part(found.end(), len(self.text))).text:
            raise QueryError(value, f'something must follow "{found[0]}"')
        return found[1].strip("`"), value

    def call(self) -> tuple[Piece, list[Piece]]:
        """The function and the arguments in `function(a, b)`. The brackets may be left out."""
        if not (found := _CALL.fullmatch(self.text)):
            raise QueryError(
                self,
                "write each metric like count, p99(ms) or n=sum(bytes), with commas between them",
            )
        if found[2] is None:
            return self.part(*found.span(1)), []
        try:
            return self.part(*found.span(1)), self.part(*found.span(2)).items()
        except QueryError as error:  # the brackets match, so these are two calls side by side
            raise QueryError(error.piece, "a comma must follow this metric") from None

    def blamed_for(self, problem: str) -> QueryError:
        """Points at the character or the word that the problem names, if it is in this piece."""
        if found := _CHARACTER.search(problem):
            at = int(found[1]) - 1
            return QueryError(self.part(at, at + 1), problem.replace(f" {found[0]}", ""))
        for word in re.findall(r'"([^"]+)"', problem)[:1]:
            if found := re.search(rf"(?<!\w){re.escape(word)}(?!\w)", self.text):
                return QueryError(self.part(*found.span()), problem)
        return QueryError(self, problem)
