"""A lookup table from a file in the MaxMind DB format.

The library looks up one address at a time. So the search tree is read into ranges here, and the
library decodes each record once, when an address first leads to it.
"""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from streampipe.batch import Batch, Column, Kind
from streampipe.batch.arrays import Array
from streampipe.errors import InputError, explain
from streampipe.operators.lookups.networks import NO_MATCH, Networks, NetworkTable

MAX_BYTES = 2 << 30
_SEPARATOR_BYTES = 16
# IPv4 stands in an IPv6 tree up to four times. A damaged tree may loop.
_VISITS_A_NODE = 5


class MmdbTable:
    is_open = True

    def __init__(self, path: str) -> None:
        try:
            import maxminddb
            from maxminddb.decoder import Decoder
        except ImportError:
            raise InputError("an MMDB file needs streampipe's [mmdb] extra") from None
        self._path = path
        with open(path, "rb") as file:
            # A copy, since an updater may write over the file.
            data = file.read(min(os.fstat(file.fileno()).st_size, MAX_BYTES))
        try:
            with maxminddb.open_database(io.BytesIO(data), maxminddb.MODE_FD) as reader:
                about = reader.metadata()
            self._tree = _children(data, about.node_count, about.record_size)
        except Exception as error:  # the library raises many kinds for damaged data
            problem = f"is not a whole MaxMind DB file of at most 2 GiB: {explain(error)}"
            raise InputError(f"{path} {problem}") from None
        self._has_ipv6 = about.ip_version == 6
        self._data_start = about.search_tree_size + _SEPARATOR_BYTES
        self._decoder = Decoder(data, self._data_start)
        self._row_at = np.zeros(max(len(data) - self._data_start, 0) + 1, np.int32)
        """By a record's offset, its row plus one. The last entry stands for no record."""
        self._networks = NetworkTable(self._leaves)
        self.rows = Batch()

    def accepts(self, kind: Kind) -> bool:
        return kind in (Kind.ADDRESS, Kind.TEXT)

    def match(self, column: Column) -> Array:
        offsets = self._networks.match(column)
        rows: Array = self._row_at.take(offsets)
        if len(new := np.unique(offsets[(rows == 0) & (offsets != NO_MATCH)])):
            known = len(self.rows)
            self.rows = Batch.concat([self.rows, Batch.from_dicts(map(self._record, new.tolist()))])
            self._row_at[new] = known + 1 + np.arange(len(new))
            rows = self._row_at.take(offsets)
        return rows - 1

    def _record(self, offset: int) -> Any:
        try:
            record = self._decoder.decode(self._data_start + offset)[0]
            return _pruned(record if isinstance(record, Mapping) else {"value": record})
        except Exception as error:
            raise InputError(f"{self._path} is damaged: {explain(error)}") from None

    def _leaves(self, ipv4: bool) -> Networks:
        """Walks the tree a level at a time. A leaf's row is its record's offset."""
        count, nodes = len(self._tree), np.zeros(int(ipv4 or self._has_ipv6), np.int64)
        for _ in range(96 if ipv4 and self._has_ipv6 else 0):
            nodes = self._tree[nodes, 0] if nodes[0] < count else nodes
        words, leaves, visits = np.zeros((len(nodes), 2), np.uint64), [], 0
        for length in range((32 if ipv4 else 128) + 1):
            ends, inner = nodes > count, nodes < count
            offsets = nodes[ends] - count - _SEPARATOR_BYTES
            leaves.append((*words[ends].T, np.full(len(offsets), length), offsets))
            visits += int(inner.sum())
            outside = ((offsets < 0) | (offsets >= len(self._row_at) - 1)).any()
            if outside or visits > _VISITS_A_NODE * count:
                raise InputError(f"{self._path} is damaged: its search tree leads nowhere")
            nodes, words = self._tree[nodes[inner]].ravel(), words[inner].repeat(2, axis=0)
            words[1::2, length // 64 % 2] |= np.uint64(1 << (63 - length % 64))
        return Networks(*map(np.concatenate, zip(*leaves, strict=True))).ordered()


def _pruned(value: Any, name: str = "") -> Any:
    """Place names come in many languages, and one is enough."""
    if isinstance(value, Mapping):
        kept = ["en"] if name == "names" and "en" in value else value
        return {key: _pruned(value[key], key) for key in kept}
    if isinstance(value, list):
        return list(map(_pruned, value))
    return str(value) if type(value) is int and value >= 2**63 else value


def _children(data: bytes, count: int, bits: int) -> Array:
    """For each node, its left and right record."""
    if bits not in (24, 28, 32):
        raise ValueError(f"its records have {bits} bits")
    nodes = np.frombuffer(data, np.uint8, count * bits // 4).reshape(count, bits // 4)
    width, words = bits // 8, np.zeros((count, 2, 4), np.uint8)
    words[:, 0, -width:], words[:, 1, -width:] = nodes[:, :width], nodes[:, -width:]
    if bits == 28:  # the middle byte holds the top four bits of each
        words[:, 0, 0], words[:, 1, 0] = nodes[:, 3] >> 4, nodes[:, 3] & 15
    return words.view(">u4").reshape(count, 2).astype(np.int64)
