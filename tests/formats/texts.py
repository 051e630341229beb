"""Feeds a text format's parser as a transport would."""

from dataclasses import dataclass

from streampipe.component import Context, Tally, Wanted
from streampipe.component.validation import validate
from streampipe.sources.decoding import DecodingSpec


@dataclass
class Parsed:
    rows: list
    bad: list
    tally: Tally


def parser_for(kind, names=(), everything=True, live=False, sides=("bad",), **options):
    context = Context(wanted=Wanted(frozenset(names), everything), sides=frozenset(sides))
    spec = validate(DecodingSpec, {"format": kind, **options})
    return spec.new_parser(context, "log", live=live)


def parse(kind, data, step=None, **options):
    """In pieces of `step` bytes, each to a new parser restored from the one before."""
    data = data.encode() if isinstance(data, str) else data
    parser, found, held = parser_for(kind, **options), Parsed([], [], Tally()), b""
    pieces = [data[at : at + step] for at in range(0, len(data), step)] if step else []
    for piece, final in [*((piece, False) for piece in pieces), (b"" if step else data, True)]:
        held, taken = held + piece, True
        while taken:
            batch, taken = parser.parse(memoryview(held), final)
            held, reading = held[taken:], parser.reading(batch)
            found.rows += [
                {k: v for k, v in row.items() if v is not None} for row in batch.to_dicts()
            ]
            found.bad += reading.sides["bad"].to_dicts() if reading.sides else []
            found.tally.add(reading.tally)
        if step:
            state, parser = parser.save(), parser_for(kind, **options)
            parser.restore(state)
    assert not held
    return found


def in_every_split(kind, data, **options):
    whole = parse(kind, data, **options)
    for step in (1, 2, 7):
        split = parse(kind, data, step, **options)
        assert split.rows == whole.rows
        assert sorted(bad["place"] for bad in split.bad) == sorted(
            bad["place"] for bad in whole.bad
        )
    return whole
