"""Makes a new input from old ones."""

import json
import re
from random import Random

_NUMBER = re.compile(rb"-?\d+(?:\.\d+)?")
_WORD = re.compile(rb"\w+|[^\w\s]")
_EDGES = [sign * 2**bits + step for bits in (0, 7, 8, 15, 16, 31, 32, 53, 62, 63, 64)
          for sign in (1, -1) for step in (-1, 0, 1)]  # fmt: skip
_ODD_NUMBERS = [*map(str, _EDGES), "1e308", "1e999", "5e-324", "-0.0", "NaN", "0.5", "9" * 5000]
_ODD_VALUES = [None, True, -1, 0, 1, 1.5, 2**31, 2**63, float("inf"), "", "x", [], [[]], {}]
_ODD_BYTES = [b"\0", b"\n", b"\r", b"\t", b'"', b"\\", b"\xff", b"\xef\xbb\xbf", b"\xed\xa0\x80"]


class Mutator:
    def __init__(self, random: Random, corpus: list[bytes]) -> None:
        self._random = random
        self._corpus = corpus
        # Room to grow, but not so much that each try is slow.
        self._longest = 2 * max(map(len, corpus)) + 8192
        self._edits = [
            *(self._flip_bit, self._set_byte, self._set_integer, self._nudge_integer) * 2,
            *(self._truncate, self._delete, self._repeat, self._splice, self._insert_odd_bytes),
            *(self._swap_word, self._set_written_number, self._set_json_value),
        ]

    def next(self) -> bytes:
        data = bytearray(self._random.choice(self._corpus))
        for _ in range(self._random.choice((1, 1, 1, 2, 3, 8))):
            before = bytes(data)
            while data == before:
                self._random.choice(self._edits)(data, self._place(data))
        return bytes(data[: self._longest])

    def _place(self, data: bytes) -> int:
        """Headers, where most lengths are, get more than their share."""
        reach = self._random.choice((64, len(data), len(data)))
        return self._random.randrange(min(reach, len(data)) or 1)

    def _span(self, at: int) -> slice:
        return slice(at, at + self._random.randint(1, self._random.choice((4, 32, 256))))

    def _flip_bit(self, data: bytearray, at: int) -> None:
        if data:
            data[at] ^= 1 << self._random.randrange(8)

    def _set_byte(self, data: bytearray, at: int) -> None:
        data[at : at + 1] = self._random.randbytes(1)

    def _set_integer(self, data: bytearray, at: int) -> None:
        near_the_end = len(data) - at + self._random.randint(-8, 8)
        value = self._random.choice([self._random.choice(_EDGES), near_the_end, len(data)])
        self._change_integer(data, at, lambda _: value)

    def _nudge_integer(self, data: bytearray, at: int) -> None:
        self._change_integer(data, at, lambda old: old + self._random.randint(-8, 8))

    def _change_integer(self, data: bytearray, at: int, change) -> None:
        width, order = self._random.choice((1, 2, 4, 8)), self._random.choice(("little", "big"))
        value = change(int.from_bytes(data[at : at + width], order))
        data[at : at + width] = (value % 256**width).to_bytes(width, order)

    def _truncate(self, data: bytearray, at: int) -> None:
        del data[at:]

    def _delete(self, data: bytearray, at: int) -> None:
        del data[self._span(at)]

    def _repeat(self, data: bytearray, at: int) -> None:
        data[at:at] = data[self._span(at)] * self._random.choice((1, 1, 3, 70, 1100))

    def _splice(self, data: bytearray, at: int) -> None:
        other = self._random.choice(self._corpus)
        piece = other[self._span(self._place(other))]
        data[at : at + self._random.choice((0, len(piece)))] = piece

    def _insert_odd_bytes(self, data: bytearray, at: int) -> None:
        data[at:at] = self._random.choice(_ODD_BYTES)

    def _swap_word(self, data: bytearray, at: int) -> None:
        other = self._random.choice(self._corpus)
        if (old := _WORD.search(bytes(data), at)) and (
            new := _WORD.search(other, self._place(other))
        ):
            data[old.start() : old.end()] = new[0]

    def _set_written_number(self, data: bytearray, at: int) -> None:
        if old := _NUMBER.search(bytes(data), at):
            data[old.start() : old.end()] = self._random.choice(_ODD_NUMBERS).encode()

    def _set_json_value(self, data: bytearray, at: int) -> None:
        """Edits of bytes seldom leave JSON whole, and so seldom reach the code that uses it."""
        try:
            tree, end = json.JSONDecoder().raw_decode(data.decode("latin-1"))
            slots = list(_slots([tree]))[1:]
        except (ValueError, RecursionError):
            return
        if slots:
            (holder, key), (lender, name) = self._random.choices(slots, k=2)
            borrowed = json.loads(json.dumps(lender[name]))
            holder[key] = self._random.choice([borrowed, self._random.choice(_ODD_VALUES)])
            if self._random.random() < 0.1:
                del holder[key]
            data[:end] = json.dumps(tree, separators=(",", ":")).encode()


def _slots(tree):
    """Each (container, key) in a JSON value."""
    if isinstance(tree, list | dict):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from _slots(tree[key])
