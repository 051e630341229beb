"""A capture of DNS queries and their responses, as the link in front of some resolvers has."""

import os
from pathlib import Path

import numpy as np

from benchmarks.captures import as_stored, file_header, record_type
from benchmarks.harness import data_folder

RATE = 50_000
SERVERS, CLIENTS, DOMAINS = 20, 50_000, 100_000

_START = 1_767_607_200 * 10**9
_HOSTS = ("www", "api", "cdn", "mail", "static.assets")
_SUFFIXES = ("com", "net", "org", "example")
_BODY_AT, _BODY_ROOM = 70, 80
_ANSWER = bytes.fromhex("c00c 0001 0001 0000012c 0004 c0000201")
_RECORD = record_type(
    _BODY_AT + _BODY_ROOM,
    id=(">u2", 58),
    flags=(">u2", 60),
    questions=(">u2", 62),
    answers=(">u2", 64),
    body=(f"S{_BODY_ROOM}", _BODY_AT),
)
_QUERIES_AT_ONCE = 1 << 17


def dns_capture(packets: int) -> Path:
    """50,000 packets a second, asking 20 servers for 100,000 Zipf domains. Made on first use."""
    path = data_folder() / f"dns-{packets}.pcap"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}.part")
        with draft.open("wb") as file:
            file.write(file_header(65535))
            file.writelines(_parts(packets // 2))
        draft.rename(path)
    return path


def _parts(queries: int):
    random = np.random.default_rng(0)
    questions = [_question(host, number) for number in range(DOMAINS) for host in _HOSTS]
    bodies = np.array([question + _ANSWER for question in questions], f"S{_BODY_ROOM}")
    sizes = np.array([len(question) for question in questions])
    shares = np.cumsum(1 / np.arange(1, DOMAINS + 1))
    asked = _START + ((np.arange(queries) + random.random(queries)) * 2e9 / RATE).astype(np.int64)
    times = np.concatenate([asked, asked + (random.lognormal(-5, 1, queries) * 1e9).astype(int)])
    names = np.searchsorted(shares, random.random(queries) * shares[-1]) * len(_HOSTS)
    names += random.integers(len(_HOSTS), size=queries)
    clients = 0x0A000000 + random.integers(CLIENTS, size=queries)
    servers = 0xC6120000 + random.integers(SERVERS, size=queries)
    ports, ids = random.integers(1024, 65536, (2, queries))
    order = np.argsort(times, kind="stable")
    for start in range(0, len(order), 2 * _QUERIES_AT_ONCE):
        rows = order[start : start + 2 * _QUERIES_AT_ONCE]
        answered, query = np.divmod(rows, queries)
        records = np.zeros(len(rows), _RECORD)
        length = _BODY_AT - 16 + sizes[names[query]] + answered * len(_ANSWER)
        records["seconds"], records["nanoseconds"] = np.divmod(times[rows], 10**9)
        records["captured"] = records["length"] = length
        records["ether_type"], records["version"], records["ip_length"] = 0x0800, 0x45, length - 14
        records["ttl"], records["proto"], records["udp_length"] = 64, 17, length - 34
        records["src"] = np.where(answered, servers[query], clients[query])
        records["dst"] = np.where(answered, clients[query], servers[query])
        records["src_port"] = np.where(answered, 53, ports[query])
        records["dst_port"] = np.where(answered, ports[query], 53)
        records["id"], records["flags"] = ids[query], np.where(answered, 0x8180, 0x0100)
        records["questions"], records["answers"] = 1, answered
        records["body"] = bodies[names[query]]
        yield as_stored(records)


def _question(host: str, number: int) -> bytes:
    name = f"{host}.site-{number * 7919 % 1_000_003:x}.{_SUFFIXES[number % len(_SUFFIXES)]}"
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    return labels + bytes.fromhex("00 0001 0001")
