"""What one sketch holds between updates: one block of memory, within its budget.

The block has the packed summary and grid, then the values of recent small updates, which wait in
this buffer until there are enough to justify unpacking. Its size follows from what it holds, so a
restored sketch behaves as the original does. Nothing here needs the GIL.
"""

from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from streampipe.sketches.quantiles._buffer cimport (
    WITH_WEIGHT, form_for, read_buffer, suits, write_buffer,
)
from streampipe.sketches.quantiles._grid cimport pack_grid, unpack_grid
from streampipe.sketches.quantiles._packing cimport MAX_ENTRY_BYTES, pack, unpack
from streampipe.sketches.quantiles._reading cimport Reading, holds_floats, read_keys
from streampipe.sketches.quantiles._summary cimport (
    Summary, distance, make_room, out_of_memory, reserve, turn_to_floats,
)
from streampipe.sketches.quantiles._tally cimport (
    MAX_SPAN, Narrow, Tally, as_entries, as_packed, count_if_narrow,
)
from streampipe.sketches.quantiles._unpacked cimport is_exact, join, shrink, take_in
from streampipe.sketches.quantiles._varints cimport Reader, leading_zeros

from streampipe.errors import InputError
from streampipe.sketches.quantiles.arguments import MAX_WEIGHT

cdef enum:
    CHUNK = 1 << 16  # values counted between prunings: enough to hide the cost of one
    FIRST_VALUES = 1024  # this many wait before there is a summary at all
    LEAST_BUFFER_BYTES = 2048

cdef int64_t WEIGHT_LIMIT = MAX_WEIGHT


cdef int check_weight(int64_t total, int64_t more) except -1 nogil:
    if more > WEIGHT_LIMIT - total:
        with gil:
            raise InputError("the total weight of a Quantiles sketch cannot pass 2^62")
    return 0


cdef inline Py_ssize_t buffer_limit(const Sketch* sketch, Plan plan) noexcept nogil:
    """In bytes. It follows the summary's size, and so the cost of unpacking it."""
    cdef Py_ssize_t used = padded(sketch.packed_bytes)
    cdef Py_ssize_t wanted = (used // 4 if used else FIRST_VALUES) * sketch.form.width
    return min(plan.block_bytes - used, max(wanted, LEAST_BUFFER_BYTES))


cdef bint fits(const Sketch* sketch, Plan plan) noexcept nogil:
    return (
        sketch.packed_bytes <= plan.goal.room and buffer_bytes(sketch) <= buffer_limit(sketch, plan)
    )


cdef Py_ssize_t block_size(const Sketch* sketch, Plan plan) noexcept nogil:
    """The buffer grows in four steps to a doubling, so that at most a fifth of it is unused."""
    cdef Py_ssize_t used = buffer_bytes(sketch)
    cdef Py_ssize_t step = <Py_ssize_t>1 << (61 - leading_zeros(used | 128))
    return padded(sketch.packed_bytes) + min((used + step - 1) & -step, buffer_limit(sketch, plan))


cdef int reshape(Sketch* sketch, Sketch shape, Plan plan) except -1 nogil:
    """Take every field but the block from `shape`, which fits, and resize the block to suit."""
    cdef Py_ssize_t size = block_size(&shape, plan)
    shape.block = sketch.block
    if size != block_size(sketch, plan):
        shape.block = <uint8_t*>PyMem_RawRealloc(sketch.block, size)
        if shape.block == NULL:
            out_of_memory()
    sketch[0] = shape
    return 0


cdef int copy(Sketch* sketch, const Sketch* other, Plan plan) except -1 nogil:
    reshape(sketch, other[0], plan)
    if other.total:
        memcpy(sketch.block, other.block, padded(other.packed_bytes) + buffer_bytes(other))
    return 0


cdef void discard(Sketch* sketch) noexcept nogil:
    PyMem_RawFree(sketch.block)


cdef int start_chunk(Workspace space, Py_ssize_t room, bint weighted, Chunk* chunk) except -1 nogil:
    cdef int64_t* keys = <int64_t*>reserve(&space.chunk, 8 * room << weighted)
    chunk[0] = Chunk(keys, NULL, 0)
    if weighted:
        chunk.weights = keys + room
    return 0


cdef inline void append_waiting(const Sketch* sketch, Chunk* chunk) noexcept nogil:
    read_buffer(buffer_of(sketch), sketch.form, sketch.waiting, chunk)


cdef int waiting_chunk(const Sketch* sketch, Workspace space, Chunk* chunk) except -1 nogil:
    start_chunk(space, sketch.waiting, sketch.form.width == WITH_WEIGHT, chunk)
    append_waiting(sketch, chunk)
    return 0


cdef int unpack_block(const Sketch* sketch, Unpacked* held) except -1 nogil:
    """All but the buffer. Says whether the bytes could be read, as a sketch's own always can."""
    cdef Reader reader = Reader(sketch.block, sketch.block + sketch.packed_bytes, False)
    make_room(&held.summary, sketch.entry_count)
    held.summary.size, held.summary.records = sketch.entry_count, sketch.records - sketch.waiting
    held.summary.floats, held.rounded = sketch.floats, sketch.rounded
    return unpack(&reader, &held.summary) and unpack_grid(reader, &held.grid)


cdef int32_t narrow_span(const Unpacked* held) noexcept nogil:
    cdef const Summary* summary = &held.summary
    cdef uint64_t reach = distance(summary.entries[0].key, summary.entries[summary.size - 1].key)
    return reach + 1 if reach < MAX_SPAN and not summary.floats and is_exact(held) else 0


cdef int tallied(
    const Chunk* chunk, const Sketch* first, const Sketch* second, Tally* out, Workspace space
) except -1 nogil:
    """Count a chunk and the summaries of one or two sketches in a table, or return 0."""
    cdef const Sketch* each
    cdef Narrow[2] parts
    cdef Py_ssize_t i, count = 0
    for i in range(2 if second else 1):
        each = second if i else first
        if each.floats or (each.entry_count and not each.span):
            return 0
        parts[count] = Narrow(each.block, each.packed_bytes, each.entry_count, each.span)
        count += each.entry_count > 0
    return count_if_narrow(chunk, parts, count, out, &space.counting.tally)


cdef int view(const Sketch* sketch, Unpacked* held, Workspace space) except -1 nogil:
    """Put all that is known, waiting values included, in `held`."""
    cdef Chunk chunk
    cdef Tally tally
    waiting_chunk(sketch, space, &chunk)
    if chunk.count and tallied(&chunk, sketch, NULL, &tally, space):
        as_entries(&tally, &held.summary)
        held.summary.records, held.rounded = sketch.records, False
        return unpack_grid(Reader(NULL, NULL, False), &held.grid)
    unpack_block(sketch, held)
    if chunk.count:
        take_in(held, &chunk, NULL, space)
    return 0


cdef int keep(Sketch* sketch, Plan plan, Workspace space) except -1 nogil:
    """Shrink `space.own` to the budget, and make it all that the sketch holds."""
    cdef Unpacked* held = &space.own
    shrink(held, plan, space)
    cdef uint8_t* packed = <uint8_t*>reserve(
        &space.packed, 1 + held.summary.size * MAX_ENTRY_BYTES + held.grid.packed_bytes
    )
    cdef Py_ssize_t length = pack_grid(&held.grid, pack(&held.summary, packed)) - packed
    cdef Sketch shape = Sketch(
        block=NULL, total=held.summary.total, records=held.summary.records, nans=sketch.nans,
        packed_bytes=length, entry_count=held.summary.size, waiting=0, span=narrow_span(held),
        form=Form(0, 0), floats=held.summary.floats, rounded=held.rounded,
    )
    reshape(sketch, shape, plan)
    memcpy(sketch.block, packed, length)
    return 0


cdef int kept_as_tally(
    Sketch* sketch, const Tally* tally, int64_t weight, int64_t records, Plan plan, Workspace space
) except -1 nogil:
    """Make `tally`, which has this much more, all that the sketch holds. Or return 0."""
    cdef Narrow summary
    as_packed(tally, &summary, &space.packed)
    if summary.packed_bytes > plan.goal.room:
        return False
    cdef Sketch shape = Sketch(
        block=NULL, total=sketch.total + weight, records=sketch.records + records, nans=sketch.nans,
        packed_bytes=summary.packed_bytes, entry_count=summary.entry_count, waiting=0,
        span=summary.span, form=Form(0, 0), floats=False, rounded=False,
    )
    reshape(sketch, shape, plan)
    memcpy(sketch.block, summary.packed, summary.packed_bytes)
    return True


cdef int buffered(Sketch* sketch, Chunk* chunk, int64_t weight, Plan plan) except -1 nogil:
    """Put a chunk in the buffer, or return 0 if it is too large."""
    cdef Sketch grown = sketch[0]
    if chunk.count > plan.block_bytes // 2:
        return False
    grown.total += weight
    grown.records += chunk.count
    grown.waiting += chunk.count
    if not suits(sketch.form, chunk):  # so what waits is written again too
        append_waiting(sketch, chunk)
        grown.form = form_for(chunk, sketch.floats)
    if not fits(&grown, plan):
        chunk.count = grown.waiting - sketch.waiting
        return False
    reshape(sketch, grown, plan)
    cdef Py_ssize_t staying = grown.waiting - chunk.count
    write_buffer(chunk[0], grown.form, buffer_of(sketch) + staying * grown.form.width)
    return True


cdef int add_chunk(
    Sketch* sketch, Chunk* chunk, int64_t weight, Plan plan, Workspace space
) except -1 nogil:
    """In the cheapest way that serves. The chunk has room for the sketch's waiting values."""
    cdef Py_ssize_t records = chunk.count
    cdef Tally tally
    if records == 0 or buffered(sketch, chunk, weight, plan):
        return 0
    append_waiting(sketch, chunk)
    if tallied(chunk, sketch, NULL, &tally, space):
        if kept_as_tally(sketch, &tally, weight, records, plan, space):
            return 0
    unpack_block(sketch, &space.own)
    take_in(&space.own, chunk, &plan.goal, space)
    return keep(sketch, plan, space)


cdef int become_floats(Sketch* sketch, Plan plan, Workspace space) except -1 nogil:
    if sketch.total:
        view(sketch, &space.own, space)
        space.own.rounded |= turn_to_floats(&space.own.summary)
        keep(sketch, plan, space)
    sketch.floats = True
    return 0


cdef int add(
    Sketch* sketch, const Values* values, Py_ssize_t start, Py_ssize_t end, Plan plan,
    Workspace space,
) except -1 nogil:
    cdef int64_t total = sketch.total
    cdef Py_ssize_t i
    if values.weights:
        for i in range(start, end):
            check_weight(total, values.weights[i])
            total += values.weights[i]
    else:
        check_weight(total, end - start)
    if not sketch.floats and holds_floats(values, start, end):
        become_floats(sketch, plan, space)

    cdef Reading reading = Reading(sketch.floats, False, 0, 0)
    cdef Py_ssize_t step
    cdef Chunk chunk
    cdef bint weighted
    while start < end:
        step = min(end - start, max(CHUNK, 4 * <Py_ssize_t>sketch.entry_count))
        weighted = values.weights != NULL or sketch.form.width == WITH_WEIGHT
        start_chunk(space, step + sketch.waiting, weighted, &chunk)
        reading.weight = 0
        read_keys(values, start, start + step, &chunk, &reading)
        add_chunk(sketch, &chunk, reading.weight, plan, space)
        start += step
    sketch.rounded |= reading.rounded
    sketch.nans += reading.nans
    return 0


cdef int merge_values(
    Sketch* sketch, const Sketch* other, Plan plan, Workspace space
) except -1 nogil:
    cdef Chunk chunk
    cdef Tally tally
    start_chunk(
        space, <Py_ssize_t>sketch.waiting + other.waiting,
        WITH_WEIGHT in (sketch.form.width, other.form.width), &chunk,
    )
    append_waiting(other, &chunk)
    if other.entry_count == 0 and other.floats == sketch.floats:
        return add_chunk(sketch, &chunk, other.total, plan, space)
    append_waiting(sketch, &chunk)
    if tallied(&chunk, sketch, other, &tally, space):
        if kept_as_tally(sketch, &tally, other.total, other.records, plan, space):
            return 0
    view(other, &space.other, space)
    view(sketch, &space.own, space)
    join(&space.own, &space.other, &plan.goal, space)
    return keep(sketch, plan, space)


cdef int merge(Sketch* sketch, const Sketch* other, Plan plan, Workspace space) except -1 nogil:
    """`other` may be the sketch itself, or may have another plan."""
    check_weight(sketch.total, other.total)
    cdef int64_t nans = sketch.nans + other.nans
    if other.total and sketch.total == 0 and fits(other, plan):
        copy(sketch, other, plan)
    elif other.total:
        merge_values(sketch, other, plan, space)
        sketch.rounded |= other.rounded
    sketch.nans = nans
    return 0
