"""Arrays of IP addresses. Each is 16 bytes, and IPv4 is held as ::ffff:a.b.c.d."""

from typing import Any

import numpy as np

from streampipe.batch import _addresses
from streampipe.batch.arrays import Array, Mask

ADDRESS = np.dtype("V16")
_IPV4_PREFIX = bytes(10) + b"\xff\xff"


def address_texts(addresses: Array) -> list[str]:
    return _addresses.to_texts(np.ascontiguousarray(addresses).view(np.uint8))


def parse_addresses(texts: list[Any]) -> tuple[Array, Mask]:
    """The addresses, and a mask of the items that are not addresses."""
    addresses = np.empty(len(texts), ADDRESS)
    invalid = np.empty(len(texts), np.bool_)
    _addresses.from_texts(texts, addresses.view(np.uint8), invalid.view(np.uint8))
    return addresses, invalid


def address_words(addresses: Array) -> Array:
    """An (n, 2) view of the addresses' bytes as 64-bit words, for comparing and masking."""
    return np.ascontiguousarray(addresses).view(np.uint64).reshape(-1, 2)


def prefix_mask(bits: int) -> Array:
    """The two words that keep the first `bits` of 128."""
    return np.frombuffer((((1 << bits) - 1) << (128 - bits)).to_bytes(16, "big"), np.uint64)


def has_prefix(addresses: Array, prefix: bytes, bits: int) -> Mask:
    words, mask = address_words(addresses), prefix_mask(bits)
    wanted = np.frombuffer(prefix.ljust(16, b"\0"), np.uint64) & mask
    matches: Mask = (words[:, 0] & mask[0] == wanted[0]) & (words[:, 1] & mask[1] == wanted[1])
    return matches


def is_ipv4(addresses: Array) -> Mask:
    return has_prefix(addresses, _IPV4_PREFIX, 96)


def in_network(addresses: Array, network: bytes, bits: int) -> Mask:
    """Membership of a network of 4 or 16 bytes. No IPv4 address is in an IPv6 network."""
    if len(network) == 4:
        return has_prefix(addresses, _IPV4_PREFIX + network, 96 + bits)
    inside = has_prefix(addresses, network, bits)
    return inside & ~is_ipv4(addresses) if bits < 96 else inside
