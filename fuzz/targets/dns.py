"""DNS messages."""

import struct

from fuzz.sanitizer import exact_bytes
from streampipe.packets.dns import name_column, rcode_column, read_messages, type_column

SHORT_RUN = 4000


def seeds():
    longest = [b"\xfe" * 63] * 3 + [b"." * 61]
    answer = bytes.fromhex("c00c 0001 0001 0000003c 0004 c0000201")
    for labels in ([], [b"www", b"Example", b"com"], longest, [b"\0"] * 127):
        question = b"".join(bytes([len(label)]) + label for label in labels) + b"\0\0\1\0\1"
        yield struct.pack(">6H", 7, 0x0100, 1, 0, 0, 0) + question
        yield struct.pack(">6H", 7, 0x8183, 1, 1, 0, 0) + question + answer


def read(data: bytes) -> None:
    messages = read_messages([exact_bytes(data)])
    questions = messages["question"]
    (name,) = name_column(questions).to_list()
    assert name is None or (name.isascii() and name.isprintable())
    name_column(questions, depth=1 + len(data) % 4, fold=True)
    type_column(questions)
    rcode_column(messages["flags"], ~messages["valid"])
