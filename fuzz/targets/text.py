"""JSON Lines, CSV, TSV, Zeek logs and numbers, and telling them apart.

An input's last byte picks the source's options.
"""

import zlib
from contextlib import suppress
from functools import partial

import numpy as np

from fuzz.sanitizer import exact_buffer
from fuzz.streams import parse_as_message, parse_in_two_parts
from streampipe.batch.kinds import KEYS
from streampipe.component import Context, Wanted
from streampipe.component.parser import Rules
from streampipe.component.validation import validate
from streampipe.errors import InputError
from streampipe.formats.detection import DetectingParser
from streampipe.sources.decoding import DecodingSpec
from streampipe.sources.sockets import _lengths

SHORT_RUN = 600

_JSON = (
    rb'{"ts": "2026-01-05T10:00:00.123456789+01:00", "n": -12, "x": 1.5e-3, "ip": "2001:db8::1"}'
    b"\n"
    rb'{"ts":1767607200.5,"ok":true,"a":{"b":[1,{"c":null}]},"s":"\u00e9\ud83d\ude00\n\"","n":"7"}'
    b'\r\n{"$n": 9223372036854775807, "ip": "10.0.0.1", "s": "\xc3\xa9"}'
)
_TABLE = (
    b"# a title\nts,n,x,ip,s\n2026-01-05 10:00:00,12,1.5,10.0.0.1,plain\n"
    b'1767607200123,NA,-1e9,::ffff:1.2.3.4,"a, ""b""\nc"\r\n,,,,\n'
)
_ZEEK = (
    b"#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n"
    b"#fields\tts\tip\tn\tx\tok\ts\tlist\n#types\ttime\taddr\tport\tinterval\tbool\tstring\tset[count]\n"
    b"1767607200.000001\t10.0.0.1\t53\t0.25\tT\ta\\x09b\t1,2\n1\t::1\t-\t-\tF\t(empty)\t(empty)\n"
)
_SHAPES = b"".join(
    b'{"n":%b,"a":{"b":"a value of over sixteen bytes"},"s":[1],"x":"%b"}\n' % pair
    for pair in [(b"1", b"12ms"), (b'"007"', rb"1h2m3\u00b5s"), (b"18446744073709551615", b"-")]
)
_RARE = b"".join(b'{"%d":%b}\n' % (n, [b"1", b'"a"', b"[]"][n % 3]) for n in range(70))
_MARGINS = b'time\tn\tx\n\t-\tms\n05/Jan/2026:10:00:00 +0000\t1\t"a\nb\t1.10\t2 s"\nTotal\t2\t3\n'
_TYPES = {"n": "integer", "x": "number", "ip": "address", "ok": "boolean", "s": "text"}
_CASES = [
    ({"format": "jsonl"}, _JSON),
    ({"format": "jsonl", "types": _TYPES, "time_zone": "UTC"}, _JSON),
    ({"format": "jsonl", "max_line": 64}, _JSON.decode().encode("utf-16")),
    ({"format": "csv"}, _TABLE),
    ({"format": "csv", "types": _TYPES, "encoding": "cp1252", "max_line": 64}, _TABLE),
    ({"format": "csv", "time_format": "%d/%m/%Y"}, b'sep=;\rts;x\r05/01/2026;1,5\r;"2,0"\r'),
    ({"format": {"type": "csv", "fields": ["n", "x"], "thousands": ","}}, b'"1,000",2\n3,4.5'),
    ({"format": "tsv", "on_error": "fail"}, b'ts\ts\n1767607200\t"a"b\n2\t"c"\n'),
    ({"format": "jsonl"}, b"\0\0\0\2{}\0\0\0\3{}\n"),  # framed by lengths, as on a socket
    ({"format": "zeek"}, _ZEEK),
    ({"format": "jsonl"}, _SHAPES),
    ({"format": "jsonl"}, _RARE),
    ({"format": "tsv", "time_zone": "America/Los_Angeles"}, _MARGINS),
    ({"format": "numbers"}, b'1\n-2.5e3\n NaN \n"4"\n9223372036854775807\n0.12345678901234567890'),
]
_SOURCES = [validate(DecodingSpec, options) for options, _ in _CASES]
_WANTED = [
    Wanted(everything=True),
    Wanted(everything=True, measures_all=True),
    Wanted(
        frozenset({"ts", "n", "x", "a.b", "s", "value"}),
        numbers=frozenset({"x"}),
        tests=frozenset({("n", KEYS.__contains__)}),
    ),
]


def seeds():
    return [text + bytes([number]) for number, (_, text) in enumerate(_CASES)]


def read(data: bytes) -> None:
    source, text = _SOURCES[sum(data[-1:]) % len(_SOURCES)], data[:-1]
    context = Context(
        wanted=_WANTED[len(data) % 3], sides=frozenset({"bad"} if len(data) % 5 else ())
    )
    parse_in_two_parts(partial(source.new_parser, context, "input", live=False), text)
    parse_as_message(source.new_parser(context, "socket"), text)
    if not len(data) % 4:
        with suppress(InputError):
            parse_in_two_parts(partial(DetectingParser, context, "input", Rules()), text)
    if not zlib.crc32(data) % 64:  # enough lines for several threads
        many = (text[-200:] + b"\n") * 17_000
        with suppress(InputError):
            parser = source.new_parser(Context(wanted=_WANTED[2]), "input", live=False)
            for part in (text, many):
                parser.parse(exact_buffer(part), False)
    _lengths.walk(exact_buffer(text), 1 << 20, *np.empty((2, 4), np.int64))
