"""A sketch's whole state as bytes, so that a restored one continues exactly as the original.

A record is these LEB128 numbers: flags, NaNs, waiting values, entries and, if there are entries,
their records and packed bytes. Then come the packed summary and grid, and the buffer. Format 2 is
SETTINGS, the targets as doubles, and a record. Format 1 had no grid and only wide buffers, and
had COUNTS_1 before the targets instead of the record's numbers. All is little-endian.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY
from libc.stdint cimport INT32_MAX, int64_t, uint64_t
from libc.string cimport memcpy

from streampipe.sketches.quantiles._block cimport (
    buffer_bytes, buffer_of, fits, narrow_span, reshape, unpack_block, waiting_chunk,
)
from streampipe.sketches.quantiles._buffer cimport AS_INT64, WITH_WEIGHT, Form
from streampipe.sketches.quantiles._packing cimport is_sound
from streampipe.sketches.quantiles._shared cimport borrow
from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._state cimport State
from streampipe.sketches.quantiles._summary cimport key_of
from streampipe.sketches.quantiles._varints cimport MAX_NUMBER_BYTES, read, write

import struct

from streampipe.errors import ConfigError, InputError
from streampipe.sketches.quantiles.arguments import MAX_WEIGHT

SETTINGS = struct.Struct("<IH")  # max_bytes, targets
COUNTS_1 = struct.Struct("<BQQIII")  # flags, records, NaNs, entries, packed bytes, waiting words

cdef enum:
    FLOATS = 1
    ROUNDED = 2
    WEIGHTED_1 = 4
    WIDTH_SHIFT = 2  # the rest of the flags are the form of the waiting values
    DECIMALS_SHIFT = 7

cdef uint64_t WEIGHT_LIMIT = MAX_WEIGHT
cdef uint64_t NAN_LIMIT = 2**52  # more than any stream has, and few enough for merges to add up

# A record's numbers, as they were read.
cdef struct Heading:
    uint64_t flags
    uint64_t nans
    uint64_t waiting
    uint64_t entries
    uint64_t summarised  # records
    uint64_t packed_bytes


cdef int require(bint holds, const char* problem) except -1 nogil:
    if not holds:
        with gil:
            raise InputError(f"the stored Quantiles sketch is damaged: {problem.decode()}")
    return 0


cdef uint8_t* write_heading(const Sketch* sketch, uint8_t* out) noexcept nogil:
    cdef int flags = sketch.floats * FLOATS | sketch.rounded * ROUNDED
    flags |= sketch.form.width << WIDTH_SHIFT | sketch.form.decimals << DECIMALS_SHIFT
    out = write(out, flags)
    out = write(write(write(out, sketch.nans), sketch.waiting), sketch.entry_count)
    if sketch.entry_count:
        out = write(write(out, sketch.records - sketch.waiting), sketch.packed_bytes)
    return out


cdef Py_ssize_t record_size(const Sketch* sketch) noexcept nogil:
    cdef uint8_t[6 * MAX_NUMBER_BYTES] heading
    return write_heading(sketch, heading) - heading + sketch.packed_bytes + buffer_bytes(sketch)


cdef uint8_t* write_record(const Sketch* sketch, uint8_t* out) noexcept nogil:
    out = write_heading(sketch, out)
    if sketch.total:
        memcpy(out, sketch.block, sketch.packed_bytes)
        memcpy(out + sketch.packed_bytes, buffer_of(sketch), buffer_bytes(sketch))
    return out + sketch.packed_bytes + buffer_bytes(sketch)


cdef int read_record(Reader* reader, Sketch* sketch, Plan plan, Workspace space) except -1 nogil:
    """Fill an empty sketch. Nothing that is read is trusted."""
    cdef Heading heading
    heading.flags = read(reader)
    heading.nans = read(reader)
    heading.waiting = read(reader)
    heading.entries = read(reader)
    heading.summarised = read(reader) if heading.entries else 0
    heading.packed_bytes = read(reader) if heading.entries else 0
    require(not reader.failed, "its header is cut short")
    return read_body(reader, heading, sketch, plan, space)


cdef int read_body(
    Reader* reader, Heading heading, Sketch* sketch, Plan plan, Workspace space
) except -1 nogil:
    cdef uint64_t width = heading.flags % (1 << DECIMALS_SHIFT) >> WIDTH_SHIFT
    cdef uint64_t decimals = heading.flags >> DECIMALS_SHIFT
    require(
        heading.flags & (FLOATS | ROUNDED) != ROUNDED
        and (width in (2, 4, 8, 16) if heading.waiting else width == 0)
        and (decimals == 0 or (decimals in (3, 6) and width == 4 and heading.flags & FLOATS != 0)),
        "its flags are unknown",
    )
    require(heading.nans < NAN_LIMIT and heading.summarised <= WEIGHT_LIMIT, "its counts are huge")
    cdef Sketch shape = Sketch(
        block=NULL, total=0, records=heading.summarised + heading.waiting, nans=heading.nans,
        packed_bytes=heading.packed_bytes, entry_count=heading.entries, waiting=heading.waiting,
        span=0, form=Form(width, decimals), floats=heading.flags & FLOATS != 0,
        rounded=heading.flags & ROUNDED != 0,
    )
    require(
        max(heading.waiting, heading.packed_bytes) <= INT32_MAX
        and heading.entries <= heading.packed_bytes // 2
        and fits(&shape, plan),
        "it holds more than its budget",
    )
    cdef Py_ssize_t size = shape.packed_bytes + buffer_bytes(&shape)
    require(size <= reader.end - reader.at, "its parts do not add up")
    reshape(sketch, shape, plan)
    if size:
        memcpy(sketch.block, reader.at, shape.packed_bytes)
        memcpy(buffer_of(sketch), reader.at + shape.packed_bytes, buffer_bytes(sketch))
    reader.at += size

    cdef int64_t summarised = checked_summary(sketch, space) if shape.packed_bytes else 0
    require(heading.entries <= heading.summarised <= <uint64_t>summarised, "its counts disagree")
    cdef uint64_t total = <uint64_t>summarised + checked_buffer(sketch, space)
    require(total <= WEIGHT_LIMIT, "its counts are huge")
    sketch.total = total
    return 0


cdef int64_t checked_summary(Sketch* sketch, Workspace space) except -1 nogil:
    """Its weight."""
    require(sketch.entry_count and unpack_block(sketch, &space.own), "its entries cannot be read")
    require(
        is_sound(&space.own.summary) and space.own.grid.total <= space.own.summary.total,
        "its ranks contradict each other",
    )
    sketch.span = narrow_span(&space.own)
    return space.own.summary.total


cdef int64_t checked_buffer(const Sketch* sketch, Workspace space) except -1 nogil:
    """Its weight."""
    if sketch.form.width < (AS_INT64 if sketch.floats else WITH_WEIGHT):
        return sketch.waiting
    cdef Chunk chunk
    cdef Py_ssize_t i
    cdef int64_t weight, total = 0, infinity = key_of(INFINITY)
    cdef bint possible = True
    waiting_chunk(sketch, space, &chunk)
    for i in range(chunk.count if sketch.floats else 0):
        possible &= (-infinity <= chunk.keys[i]) & (chunk.keys[i] <= infinity)
    require(possible, "a waiting value is impossible")
    if chunk.weights == NULL:
        return chunk.count
    for i in range(chunk.count):
        weight = chunk.weights[i]
        require(1 <= weight <= <int64_t>WEIGHT_LIMIT - total, "a waiting weight is impossible")
        total += weight
    return total


def dump(State state not None):
    targets = state.targets
    settings = SETTINGS.pack(state.max_bytes, len(targets))
    cdef bytes record = PyBytes_FromStringAndSize(NULL, record_size(&state.sketch))
    write_record(&state.sketch, <uint8_t*>PyBytes_AS_STRING(record))
    return b"".join([settings, struct.pack(f"<{len(targets)}d", *targets), record])


cdef Heading heading_of_format_1(bytes payload) except *:
    counts = COUNTS_1.unpack_from(payload, SETTINGS.size)
    flags, records, nans, entries, packed_bytes, words = counts
    width = WITH_WEIGHT if flags & WEIGHTED_1 else AS_INT64
    waiting = 8 * words // width
    require(flags < 8, "its flags are unknown")
    require(waiting <= records, "its counts disagree")
    flags = flags & (FLOATS | ROUNDED) | (width if waiting else 0) << WIDTH_SHIFT
    return Heading(flags, nans, waiting, entries, records - waiting, packed_bytes)


def load(cls, int version, bytes payload not None):
    """A new `cls` from what `dump` wrote, in this release or an earlier one."""
    targets_at = SETTINGS.size + (COUNTS_1.size if version == 1 else 0)
    require(len(payload) >= targets_at, "its header is cut short")
    max_bytes, target_count = SETTINGS.unpack_from(payload)
    cdef Py_ssize_t rest_at = targets_at + 8 * target_count
    require(len(payload) >= rest_at, "its header is cut short")
    try:
        sketch = cls(struct.unpack_from(f"<{target_count}d", payload, targets_at), max_bytes)
    except ConfigError as error:
        raise InputError(f"the stored Quantiles sketch is damaged: {error}") from None
    cdef State state = <State?>sketch
    cdef const uint8_t* data = payload
    cdef Reader reader = Reader(data + rest_at, data + len(payload), False)
    cdef Workspace space = borrow()
    if version == 1:
        read_body(&reader, heading_of_format_1(payload), &state.sketch, state.plan, space)
    else:
        read_record(&reader, &state.sketch, state.plan, space)
    space.release()
    require(reader.at == reader.end, "its parts do not add up")
    return sketch
