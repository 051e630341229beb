"""Feeds a parser as a transport would."""

import zlib
from collections.abc import Callable
from ipaddress import ip_address

import numpy as np

from fuzz.sanitizer import exact_buffer
from streampipe.batch import Column
from streampipe.component.parser import Messages, Parser
from streampipe.component.state import pack, unpack
from streampipe.output.json_text import json_lines
from tests.support import T0

_SENDER = Column.of([ip_address("192.0.2.1")])


def parse_in_two_parts(new_parser: Callable[[], Parser], data: bytes) -> None:
    """Cut `data` at some byte, and have a parser that resumes from the first read the rest."""
    cut = zlib.crc32(data) % (len(data) + 1)
    first, second = new_parser(), new_parser()
    rest = _parse(first, data[:cut], final=False)
    second.restore(unpack(pack(first.save())))
    _parse(second, rest + data[cut:], final=True)


def _parse(parser: Parser, data: bytes, final: bool) -> bytes:
    while True:
        batch, taken = parser.parse(exact_buffer(data), final)
        assert 0 <= taken <= len(data)
        if len(batch):
            json_lines(batch)
        elif not taken:
            return data
        data = data[taken:]


def parse_as_message(parser: Parser, data: bytes, port: int = 0) -> None:
    where = np.zeros(1, np.int64), np.array([len(data)])
    ports = np.array([port])
    batch = parser.parse_messages(Messages(exact_buffer(data), *where, _SENDER, T0, ports=ports))
    if len(batch):
        json_lines(batch)
