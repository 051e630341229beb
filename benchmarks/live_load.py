"""Sends packets or datagrams in bulk, at a chosen rate and for a bounded time."""

import ctypes
import os
import socket
import time

import numpy as np

_AT_ONCE = 256
_SEND_MANY = ctypes.CDLL(None, use_errno=True).sendmmsg


def send(sender: socket.socket, messages: list[bytes], seconds: float, rate: float | None) -> int:
    """Sends `messages` round and round, flat out if there is no rate. Returns the count."""
    data = np.frombuffer(b"".join(messages), np.uint8)
    lengths = np.array([len(message) for message in messages])
    vectors = np.column_stack([data.ctypes.data + np.cumsum(lengths) - lengths, lengths])
    headers = np.zeros((len(messages), 8), np.int64)  # struct mmsghdr, in words
    headers[:, 2], headers[:, 3] = vectors.ctypes.data + 16 * np.arange(len(messages)), 1
    first, sent, began = headers.ctypes.data, 0, time.perf_counter()
    while (elapsed := time.perf_counter() - began) < seconds:
        if rate and sent > rate * elapsed:
            time.sleep(sent / rate - elapsed)
        at = sent % len(messages)
        count = min(_AT_ONCE, len(messages) - at)
        done = _SEND_MANY(sender.fileno(), ctypes.c_void_p(first + 64 * at), count, 0)
        if done < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        sent += done
    return sent
