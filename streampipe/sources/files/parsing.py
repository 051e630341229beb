"""Feeds a byte stream to a parser through one buffer."""

from collections.abc import Iterator

import numpy as np

from streampipe.batch import Batch
from streampipe.component.parser import Parser
from streampipe.sources.files.byte_stream import ByteStream

BUFFER_BYTES = 4 << 20


def parse_stream(
    stream: ByteStream, parser: Parser, buffer_bytes: int = BUFFER_BYTES
) -> Iterator[tuple[Batch, int]]:
    """Each batch, and the bytes that it took.

    A file's buffer is topped up before every parse. Batches then depend only on where they start,
    so a run that resumes from a checkpoint cuts the same ones.
    """
    buffer = np.empty(buffer_bytes, np.uint8).data
    size, ended, starved = 0, False, True
    while True:
        if size == len(buffer):  # one record is longer than the buffer; the parser limits this
            buffer = np.concatenate([buffer, np.empty(len(buffer), np.uint8)]).data
        if not ended and (starved or not stream.is_pipe):
            got = stream.fill(buffer[size:])
            ended = got == 0 or (not stream.is_pipe and size + got < len(buffer))
            size += got
        batch, taken = parser.parse(buffer[:size], ended)
        starved = not taken
        if taken or len(batch):
            buffer[: size - taken] = buffer[taken:size]
            size -= taken
            yield batch, taken
        elif ended:
            return
