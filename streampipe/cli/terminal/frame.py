"""The plain frame of `top`, and the lines of it that the full screen shows too."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from typing import Any

from rich.text import Text

from streampipe.batch.arrays import Array
from streampipe.batch.times import SECOND, time_text
from streampipe.cli.terminal.monitor import RECENT_SECONDS, Snapshot, TrafficMonitor
from streampipe.cli.terminal.views import Row
from streampipe.output.display import bounded_text, label_text, scaled_text
from streampipe.packets.unread import spelled_out, unopened_kinds, unread_of
from streampipe.sketches.ranks.convention import percentile_name

_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " ._-=+*%#"
_LABEL, _RATE, _PEAK, _GAP = 10, 13, 17, 3
_UNREAD = 3


def frame(monitor: TrafficMonitor, width: int, height: int, unicode: bool) -> list[Text]:
    """At most `height` lines, none wider than `width`."""
    shot = monitor.snapshot(sparkline_width(width))
    lines = [heading(shot, width), Text(), *rate_lines(shot, width, unicode), Text()]
    lines += [*percentile_lines(shot, width), _hosts(shot.traffic), Text()]
    footer = [Text(), *account_lines(shot.nodes, width)]
    block = (_BLOCKS if unicode else _ASCII_BLOCKS)[-1]
    lines += _top_lists(shot.traffic, width, height - len(lines) - len(footer), block)
    lines = [*lines[: max(1, height - len(footer))], *footer][:height]
    for line in lines:
        line.rstrip()
        line.truncate(width, overflow="ellipsis" if unicode else "crop")
    return lines


def sparkline_width(width: int) -> int:
    return max(1, width - _LABEL - _RATE - _PEAK)


def rate_lines(shot: Snapshot, width: int, unicode: bool) -> Iterator[Text]:
    columns, blocks = sparkline_width(width), _BLOCKS if unicode else _ASCII_BLOCKS
    for row, (label, unit) in enumerate((("packets", "pkt/s"), ("bits", "bit/s"))):
        latest, rates = shot.headline[row], shot.rates[row]
        rate = "-" if math.isnan(latest) else scaled_text(latest, unit)
        line = _labelled(label, Text(f"{rate} ".ljust(_RATE), "bold"))
        if columns > 1 and len(rates):
            line.append(_sparkline(rates, blocks).ljust(columns), "cyan")
            line.append(f" peak {scaled_text(shot.peaks[row], unit)}", "dim")
        yield line


def account_lines(nodes: dict[str, Any], width: int, more: Iterable[str] = ()) -> list[Text]:
    return _wrapped([*_account(nodes), *(Text(loss, "yellow") for loss in more)], width)


def _labelled(label: str, *parts: Text | str) -> Text:
    return Text.assemble((f"{label:<{_LABEL}}", "dim"), *parts)


def heading(shot: Snapshot, width: int) -> Text:
    if shot.final:
        first, last = (_clock(shot.traffic.get(end) or "") for end in ("first", "last"))
        last = last[11:] if first[:10] == last[:10] else last
        when = f"in all, {first} to {last} UTC" if first else "in all"
    elif shot.time is None:
        when = (
            "waiting for the first second" if shot.nodes["input"]["in"] else "waiting for packets"
        )
    else:
        when = f"{_clock(time_text(shot.time * SECOND))} UTC"
    name, room = label_text(shot.name), max(12, width - len(when) - 2)
    heading = Text(name if len(name) <= room else f"...{name[3 - room :]}", "bold")
    return heading.append(" " * max(2, width - heading.cell_len - len(when)) + when)


def _clock(time: str) -> str:
    return time[:19].replace("T", " ")


def _sparkline(rates: Array, blocks: str) -> str:
    """From zero, and blank only where there was nothing."""
    peak = rates.max() or 1
    return "".join(blocks[math.ceil(rate / peak * (len(blocks) - 1))] for rate in rates)


def estimate_text(estimate: dict[str, Any], unit: str) -> Text:
    """`1.2 MB`, and then its bounds if it is not exact: `[1.19..1.21]`."""
    if estimate["value"] is None:
        return Text("-")
    value = scaled_text(estimate["value"], unit)
    if estimate["lower"] == estimate["upper"]:
        return Text(value)
    own_unit = f" {value.partition(' ')[2]}"
    lower = scaled_text(estimate["lower"], unit, math.floor).removesuffix(own_unit)
    upper = scaled_text(estimate["upper"], unit, math.ceil).removesuffix(own_unit)
    return Text.assemble(value, (f" [{lower}..{upper}]", "dim"))


def percentile_lines(shot: Snapshot, width: int) -> Iterator[Text]:
    rows = {
        "size": [_size(entry) for entry in shot.traffic.get("size", ())],
        "tcp rtt": [estimate_text(entry, "s") for entry in shot.latency.get("rtt", ())],
    }
    needed = max((cell.cell_len + 2 for cells in rows.values() for cell in cells), default=0)
    each = max(needed, min(26, (width - _LABEL) // 3))
    names = (f"{percentile_name(q):<{each}}" for q in (0.5, 0.9, 0.99))
    yield _labelled("" if shot.final else f"last {RECENT_SECONDS} s", Text("".join(names), "dim"))
    for label, cells in rows.items():
        if label == "tcp rtt" and not shot.latency.get("handshakes"):
            yield _labelled(label, Text("no handshake seen", "dim"))
        else:
            yield _labelled(label, *(_padded(cell, each) for cell in cells))


def _size(entry: dict[str, Any]) -> Text:
    """To the byte, because 1,514 says more than 1.51 k."""
    value, _, bounds = bounded_text(entry).partition(" ")
    return Text.assemble(value, "" if entry["value"] is None else " B", (f" {bounds}", "dim"))


def _hosts(traffic: Row) -> Text:
    line = _labelled("hosts")
    for name, word in (("sources", "sending, "), ("destinations", "receiving")) if traffic else ():
        value, _, bounds = bounded_text(traffic[name]).partition(" ")
        line.append(value).append(f" {bounds}".rstrip(), "dim").append(f" {word}")
    return line


def _top_lists(traffic: Row, width: int, height: int, block: str) -> list[Text]:
    """Side by side if they fit, and otherwise one above the other."""

    def lists(rows: int, bar: int) -> list[list[Text]]:
        names = ("talkers", "ports")
        return [_top_list(name, traffic, max(0, rows - 1), bar, block) for name in names]

    def widest(lines: list[Text]) -> int:
        return max(line.cell_len for line in lines)

    spare = width - _GAP - sum(map(widest, lists(height, 0)))
    if spare < 0:
        talkers, ports = lists((height - 1) // 2, 0)
        return [*talkers, Text(), *ports]
    talkers, ports = lists(height, min(30, spare // 2 - 1))
    left = max(widest(talkers) + _GAP, min(width // 2, width - widest(ports)))
    pairs = zip_longest(talkers, ports, fillvalue=Text())
    return [_padded(talker, left) + port for talker, port in pairs]


def _top_list(name: str, traffic: Row, rows: int, bar: int, block: str) -> list[Text]:
    entries = traffic.get(name, [])[:rows]
    keys = [label_text(entry["key"]) for entry in entries]
    weights = [estimate_text(entry, "B") for entry in entries]
    lines = [Text(f"top {name}", "bold")]
    for entry, key, weight in zip(entries, keys, weights, strict=True):
        line = Text(key.ljust(max(map(len, keys)) + 2))
        line += _padded(weight, max(each.cell_len for each in weights))
        line.append(f"{entry['value'] / (traffic['bytes'] or 1):5.0%}")
        if bar > 0:
            length = math.ceil(bar * entry["value"] / (entries[0]["value"] or 1))
            line.append(" " + ("▇" if block == _BLOCKS[-1] else block) * length, "cyan")
        lines.append(line)
    return lines


def _padded(text: Text, width: int) -> Text:
    return text + " " * (width - text.cell_len)


def _account(nodes: dict[str, Any]) -> list[Text]:
    """Packets that never arrived, that are in no second, or that were not understood."""
    source = nodes["input"]
    parts = [Text(f"{source['in']:,} packets")]
    parts += [
        Text(f"{count:,} dropped ({why})", "bold red") for why, count in source["dropped"].items()
    ] or [Text("0 dropped")]
    unplaced = nodes["seconds"]["dropped"].items()
    parts += [Text(f"{count:,} not in the rates ({why})", "yellow") for why, count in unplaced]
    parts += [
        Text(f"{count:,} {spelled_out(name)}", "yellow")
        for name, count in islice(unread_of(source["noted"]), _UNREAD)
    ]
    if unopened_kinds(source["noted"], source["in"]):
        parts.append(Text("--tunnels looks inside", "bold yellow"))
    if source["progress"] and 0 < source["progress"][0] < source["progress"][1]:
        parts.append(Text(f"{source['progress'][0] / source['progress'][1]:.0%} read"))
    return parts


def _wrapped(parts: list[Text], width: int) -> list[Text]:
    lines = [parts[0]]
    for part in parts[1:]:
        if lines[-1].cell_len + 2 + part.cell_len > width:
            lines.append(part)
        else:
            lines[-1] = Text.assemble(lines[-1], ", ", part)
    return lines
