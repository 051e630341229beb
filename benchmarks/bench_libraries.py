"""The parts that are written by hand, beside the libraries that could replace them, in CPU time."""

import ast
import io
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import ciso8601
import dateutil.parser
import lark
import orjson
import pyarrow
import pyarrow.csv
import pyarrow.json

from benchmarks.harness import print_table
from streampipe.component import Context, Wanted
from streampipe.component.format import as_format
from streampipe.component.parser import Rules
from streampipe.expressions.syntax import parse
from streampipe.formats.text.dates import read_date

LINES = 20_000
START = datetime(2026, 1, 5, tzinfo=UTC)
# Less than the whole language, which favours lark.
GRAMMAR = r"""
?either: both ("or" both)*
?both: test ("and" test)*
?test: sum (("==" | "<" | ">" | "in" | "has") sum)*
?sum: atom (("+" | "-") atom)*
?atom: NAME | VALUE | "(" either ")" | "[" either ("," either)* "]"
NAME: /[a-z_][\w.]*/i
VALUE: /\d[\w.\/]*/
%ignore " "
"""


def cpu_seconds(work, repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def first_use(statement: str, after: str = "import numpy") -> str:
    """The CPU time of `statement` in a new process."""
    clock = "time.thread_time()"
    code = f"import time\n{after}\nstart = {clock}\n{statement}\nprint({clock} - start)"
    runs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3)]
    return f"{min(runs) * 1e3:.0f} ms"


def outcome(work, *given) -> str:
    try:
        return str(work(*given))
    except Exception as error:
        return type(error).__name__


def scan(name: str, data: bytes, columns: list[str] | None = None) -> int:
    wanted = {"wanted": Wanted(frozenset(columns), everything=False)} if columns else {}
    parser = as_format(name).build(Context(**wanted), name, Rules())
    rest, rows = memoryview(data), 0
    while rest:
        batch, taken = parser.parse(rest, True)
        rest, rows = rest[taken:], rows + len(batch)
    return rows


def arrow_json(data: bytes, two: bool = False) -> int:
    schema = pyarrow.schema({"service": pyarrow.string(), "ms": pyarrow.float64()})
    chosen = pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore") if two else None
    one_thread = pyarrow.json.ReadOptions(use_threads=False)
    return len(pyarrow.json.read_json(io.BytesIO(data), one_thread, chosen))


def arrow_csv(data: bytes, two: bool = False) -> int:
    one_thread = pyarrow.csv.ReadOptions(use_threads=False)
    skipping = pyarrow.csv.ParseOptions(invalid_row_handler=lambda row: "skip")
    types = {"service": pyarrow.string(), "ms": pyarrow.float64()}
    chosen = pyarrow.csv.ConvertOptions(column_types=types, include_columns=[*types] if two else [])
    return len(pyarrow.csv.read_csv(io.BytesIO(data), one_thread, skipping, chosen))


def by_orjson(data: bytes, two: bool = False) -> int:
    records = []
    for line in data.splitlines():
        try:
            records.append(orjson.loads(line))
        except orjson.JSONDecodeError:
            continue
    names = ["service", "ms"] if two else records[0]
    columns = [[record.get(name) for record in records] for name in names]
    return len(columns[0])


def scanners() -> None:
    records = [
        {
            "ts": (START + timedelta(milliseconds=n)).isoformat(timespec="microseconds"),
            "service": f"service-{n % 100}",
            "client": f"10.{n % 7}.{n % 251}.{n % 241}",
            "path": f"/items/{n % 9973}",
            "status": 200,
            "ms": n % 977 / 8,
        }
        for n in range(LINES)
    ]
    jsonl = b"".join(orjson.dumps(record) + b"\n" for record in records)
    csv = "".join(
        ",".join(map(str, row)) + "\n" for row in [records[0], *map(dict.values, records)]
    )
    inputs = {
        "jsonl": (jsonl, b'{"ts": \n', jsonl.partition(b"\n")[0].replace(b"0.0}", b'"slow"}\n')),
        "csv": (
            csv.encode(),
            b"a,b,c,d,e,f,g,h\n",
            b"2026-01-05T00:00:00Z,a,10.0.0.1,/,200,slow\n",
        ),
    }

    def ours(name):
        return lambda data, two=False: scan(name, data, ["service", "ms"] if two else None)

    rows = []
    for name, reader, read in [
        ("jsonl", "streampipe", ours("jsonl")),
        ("jsonl", "pyarrow.json", arrow_json),
        ("jsonl", "orjson", by_orjson),
        ("csv", "streampipe", ours("csv")),
        ("csv", "pyarrow.csv", arrow_csv),
    ]:
        data, *bad_lines = inputs[name]
        times = [cpu_seconds(lambda r=read, d=data, t=two: r(d, t)) for two in (False, True)]
        kept = [outcome(read, data + line) for line in bad_lines]
        rows.append([name, reader, *(f"{each / LINES * 1e9:,.0f}" for each in times), *kept])
    header = ["format", "reader", "ns a line", "for two fields"]
    print_table([*header, "rows, with a broken line", "with text for a number"], rows)


def expressions() -> None:
    parsers = {
        "streampipe": parse,
        "ast": lambda text: ast.parse(text, mode="eval"),
        "lark": lark.Lark(GRAMMAR, start="either", parser="lalr").parse,
    }
    plain = "length > 100 and dst_port in [80, 443]"
    others = ["src in 10.0.0.0/8", "tcp_flags has SYN", "rtt > 200ms"]
    rows = [
        [
            name,
            f"{cpu_seconds(lambda read=read: [read(plain) for _ in range(200)]) / 200 * 1e6:.0f}",
            *(outcome(lambda read=read, text=text: bool(read(text))) for text in others),
        ]
        for name, read in parsers.items()
    ]
    print_table(["parser", "µs", *others], rows)


def dates() -> None:
    moments = [START + timedelta(seconds=n) for n in range(2000)]  # too many for read_date's cache
    spellings = ["%Y-%m-%dT%H:%M:%SZ", "%d/%b/%Y:%H:%M:%S +0000", "%a, %d %b %Y %H:%M:%S GMT"]
    readers = {
        "streampipe's read_date": lambda text: read_date(text, None),
        "dateutil": dateutil.parser.parse,
        "ciso8601": ciso8601.parse_datetime,
        "fromisoformat": datetime.fromisoformat,
    }

    def cost(read, spelling: str) -> str:
        texts = [moment.strftime(spelling) for moment in moments]
        return f"{cpu_seconds(lambda: list(map(read, texts)), 3) / len(texts) * 1e9:,.0f} ns"

    odd = ["2026-01-05T00:00:00.123456789Z", "01/02/2026"]
    rows = [
        [name, *(outcome(cost, read, s) for s in spellings), *(outcome(read, t) for t in odd)]
        for name, read in readers.items()
    ]
    column = "".join(f"{START + timedelta(seconds=n):{spellings[0]}}\n" for n in range(LINES))
    data = f"ts\n{column}".encode()
    compiled = cpu_seconds(lambda: scan("csv", data)) / LINES * 1e9
    rows.append(["streampipe, with the scan of a CSV", f"{compiled:,.0f} ns", "", "", "", ""])
    print_table(["reader", *spellings, *odd], rows)


def start_up() -> None:
    spec = "from streampipe.operators.ordering.reorder import Reorder"
    ours = "from streampipe.component.core_schemas import validator; validator(Reorder)"
    theirs = "from pydantic import TypeAdapter; TypeAdapter(Reorder)"
    grammar = f"import lark; lark.Lark({GRAMMAR!r}, start='either', parser='lalr')"
    syntax = "import streampipe.expressions.syntax"
    rows = [
        ["core_schemas.py", first_use(ours, spec)],
        ["pydantic's TypeAdapter", first_use(theirs, spec)],
        ["all of streampipe.expressions", first_use(syntax, spec)],
        ["lark, with its grammar", first_use(grammar, spec)],
        *([name, first_use(f"import {name}")] for name in ("pyarrow.json", "pyarrow.csv")),
    ]
    print_table(["first use of", "CPU time"], rows)


def main() -> None:
    scanners()
    expressions()
    dates()
    start_up()


if __name__ == "__main__":
    main()
