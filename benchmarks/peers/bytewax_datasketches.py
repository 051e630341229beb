"""Keyed quantiles over JSON Lines in Bytewax, with orjson and a DataSketches KLL sketch a key.

usage: bytewax_datasketches.py FILE (records | batches)

`records` is the dataflow that Bytewax's guides lead to. `batches` is tuned by hand: it groups each
batch by key itself, and gives the sketches arrays.
"""

import copyreg
import sys
from collections import defaultdict

import bytewax.operators as op
import numpy as np
import orjson
from bytewax.connectors.files import FileSource
from bytewax.connectors.stdio import StdOutSink
from bytewax.dataflow import Dataflow
from bytewax.testing import run_main
from datasketches import kll_doubles_sketch


def by_record(lines):
    records = (orjson.loads(line) for line in lines)
    return [(record["service"], record["latency_ms"]) for record in records]


def by_batch(lines):
    values = defaultdict(list)
    for line in lines:
        record = orjson.loads(line)
        values[record["service"]].append(record["latency_ms"])
    return [(key, np.array(each)) for key, each in values.items()]


def update(sketch, values):
    sketch.update(values)
    return sketch


def revive(stored):
    return kll_doubles_sketch.deserialize(stored)


# Bytewax copies its state at each epoch.
copyreg.pickle(kll_doubles_sketch, lambda sketch: (revive, (sketch.serialize(),)))
path, style = sys.argv[1:]
flow = Dataflow("quantiles")
lines = op.input("lines", flow, FileSource(path, batch_size=10_000 if style == "batches" else 1000))
keyed = op.flat_map_batch("keyed", lines, by_batch if style == "batches" else by_record)
sketches = op.fold_final("sketches", keyed, lambda: kll_doubles_sketch(200), update)
answers = op.map_value("answers", sketches, lambda sketch: sketch.get_quantiles([0.5, 0.9, 0.99]))
op.output("out", answers, StdOutSink())
run_main(flow)
