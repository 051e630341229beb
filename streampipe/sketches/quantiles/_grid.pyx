"""Exact counts on a fixed logarithmic grid, which bound a value relative to its size.

The counts do not depend on the order of the stream, and merge without loss. A cell of level 0 is
under 1% wide, and one of level 1 under 2%. Zero has cell 0, and negative values mirror the others.

Packed, a grid is its level and then a number for each cell: twice the zigzag code of its weight
less the weight before, plus one if it does not adjoin that cell. If so, the distance follows.
"""

from libc.stdint cimport INT64_MAX, uint64_t
from libc.stdlib cimport calloc
from libc.string cimport memcpy, memset

from streampipe.sketches.quantiles._summary cimport as_float_key, distance, out_of_memory, reserve
from streampipe.sketches.quantiles._varints cimport number_size, read, write

# These, and the rule for `steps`, are part of the stored format.
cdef enum:
    MANTISSA_BITS = 12  # a float's cell depends on its exponent and this much of its mantissa
    STEPS = 72  # cells from one power of two to the next
    REACH = 2048 * STEPS + 256  # every index is nearer to 0 than this
    TOP_LEVEL = 18  # has one cell for each sign

cdef enum:
    PAGE = 64
    PAGES = 2 * REACH // PAGE

cdef uint8_t steps[1 << MANTISSA_BITS]


cdef void lay_out_steps() noexcept:
    """Each step ends 2/203 above its start, rounded down, so that two span less than 2%."""
    cdef int mantissa, step = -1, end = 1 << MANTISSA_BITS
    for mantissa in range(1 << MANTISSA_BITS):
        if (1 << MANTISSA_BITS) + mantissa == end:
            step, end = step + 1, end + 2 * end // 203
        steps[mantissa] = step


lay_out_steps()


cdef inline size_t cell_of_positive(uint64_t bits) noexcept nogil:
    return (bits >> 52) * STEPS + steps[bits << 12 >> (64 - MANTISSA_BITS)] + 1


cdef inline int32_t cell_of(int64_t key, bint floats) noexcept nogil:
    """At level 0. An integer goes where its float would, so a grid can turn to floats as it is."""
    key = as_float_key(key, floats)
    cdef int64_t sign = key >> 63, index = cell_of_positive((key ^ sign) - sign) - (key == 0)
    return (index ^ sign) - sign


cdef inline int32_t coarser(int32_t index, int levels) noexcept nogil:
    return ((index - 1) >> levels) + 1 if index > 0 else index >> levels


cdef inline int64_t weight_before(const Grid* grid, Py_ssize_t i) noexcept nogil:
    return grid.cells[i - 1].through if i else 0


cdef int start_grid(Grid* grid, Py_ssize_t room, int level) except -1 nogil:
    grid.cells = <Cell*>reserve(&grid.memory, room * sizeof(Cell))
    grid.size, grid.total, grid.level, grid.packed_bytes = 0, 0, level, 0
    return 0


cdef int prepare(CellCounter* counter) except -1 nogil:
    """The table takes 2.4 MB of addresses, but memory only where values fall."""
    if counter.weights == NULL:
        counter.weights = <int64_t*>calloc(2 * REACH * sizeof(int64_t) + PAGES, 1)
        if counter.weights == NULL:
            out_of_memory()
        counter.touched = <uint8_t*>(counter.weights + 2 * REACH)
    return 0


cdef inline void count(
    int64_t* weights, uint8_t* touched, int64_t key, bint floats, int64_t weight
) noexcept nogil:
    cdef size_t at = REACH + cell_of(key, floats)
    weights[at] += weight
    touched[at // PAGE] = True


cdef int count_chunk(
    CellCounter* counter, const Chunk* chunk, const Summary* whole
) except -1 nogil:
    """`whole` already has the chunk, and so gives its range."""
    prepare(counter)
    cdef Chunk given = chunk[0]
    cdef bint floats = whole.floats
    cdef int64_t* weights = counter.weights
    cdef uint8_t* touched = counter.touched
    cdef Py_ssize_t i, first = (REACH + cell_of(whole.entries[0].key, floats)) // PAGE
    cdef Py_ssize_t last = (REACH + cell_of(whole.entries[whole.size - 1].key, floats)) // PAGE
    if whole.entries[0].key > 0 and given.weights == NULL and (last - first) * PAGE < given.count:
        memset(touched + first, True, last + 1 - first)
        for i in range(given.count):
            weights[REACH + cell_of_positive(as_float_key(given.keys[i], floats))] += 1
        return 0
    for i in range(given.count):
        count(weights, touched, given.keys[i], floats, given.weights[i] if given.weights else 1)
    return 0


cdef int count_entries(CellCounter* counter, const Summary* exact) except -1 nogil:
    prepare(counter)
    cdef Py_ssize_t i
    for i in range(exact.size):
        count(
            counter.weights, counter.touched, exact.entries[i].key, exact.floats,
            exact.entries[i].equal,
        )
    return 0


cdef int add_counted(Grid* grid, CellCounter* counter) except -1 nogil:
    """Move all that has been counted into `grid`."""
    cdef int32_t[PAGES] pages
    cdef Py_ssize_t i, at, page_count = 0, size = 0
    cdef uint64_t marks
    for i in range(PAGES // 8):
        memcpy(&marks, counter.touched + 8 * i, 8)
        for at in range(8 * i, 8 * i + (8 if marks else 0)):
            pages[page_count] = at
            page_count += counter.touched[at]
            counter.touched[at] = False
    start_grid(&counter.counted, page_count * PAGE, 0)
    cdef Cell* cells = counter.counted.cells
    cdef int64_t weight, total = 0
    for i in range(page_count):
        for at in range(pages[i] * PAGE, (pages[i] + 1) * PAGE):
            weight, counter.weights[at] = counter.weights[at], 0
            total += weight
            cells[size] = Cell(total, at - REACH)
            size += weight != 0
    counter.counted.size, counter.counted.total = size, total
    return add_grid(grid, &counter.counted, counter)


cdef int add_grid(Grid* grid, const Grid* other, CellCounter* counter) except -1 nogil:
    """The sum is at the coarser of the two levels."""
    cdef Grid* out = &counter.joined
    start_grid(out, grid.size + other.size, max(grid.level, other.level))
    cdef int own_levels = out.level - grid.level, other_levels = out.level - other.level
    cdef Py_ssize_t i = 0, j = 0, size = 0
    cdef int32_t own, theirs, index, latest = REACH
    cdef int64_t own_through = 0, other_through = 0
    while i < grid.size or j < other.size:
        own = coarser(grid.cells[i].index, own_levels) if i < grid.size else REACH
        theirs = coarser(other.cells[j].index, other_levels) if j < other.size else REACH
        index = min(own, theirs)
        if own == index:
            own_through, i = grid.cells[i].through, i + 1
        if theirs == index:
            other_through, j = other.cells[j].through, j + 1
        size += index != latest
        out.cells[size - 1], latest = Cell(own_through + other_through, index), index
    out.size, out.total = size, own_through + other_through
    grid[0], out[0] = out[0], grid[0]
    return 0


cdef struct Coded:
    uint64_t flagged
    uint64_t skip


cdef inline Coded coded(const Cell* cells, Py_ssize_t i) noexcept nogil:
    cdef int64_t before = cells[i - 1].through if i else 0
    cdef int64_t fall = before - (cells[i - 2].through if i > 1 else 0) - cells[i].through + before
    cdef uint64_t skip = cells[i].index - (cells[i - 1].index if i else -REACH) - 1
    return Coded((<uint64_t>fall << 1 ^ <uint64_t>(fall >> 63)) << 1 | (skip != 0), skip)


cdef void coarsen_to_fit(Grid* grid, const GridLimits* limits) noexcept nogil:
    cdef Py_ssize_t i, size, length
    cdef Coded cell
    while grid.size:
        length = 1
        for i in range(grid.size):
            cell = coded(grid.cells, i)
            length += number_size(cell.flagged) + (number_size(cell.skip) if cell.skip else 0)
        grid.packed_bytes = length
        if length <= limits.fine_bytes or grid.level == TOP_LEVEL:
            return
        if grid.level and grid.size <= limits.most_cells and length <= limits.most_bytes:
            return
        size = 0
        for i in range(grid.size):
            grid.cells[i].index = coarser(grid.cells[i].index, 1)
            size += size == 0 or grid.cells[size - 1].index != grid.cells[i].index
            grid.cells[size - 1] = grid.cells[i]
        grid.size, grid.level = size, grid.level + 1


cdef uint8_t* pack_grid(const Grid* grid, uint8_t* out) noexcept nogil:
    """Returns the end of what it wrote. An empty grid takes no bytes."""
    cdef const Cell* cells = grid.cells
    cdef Py_ssize_t i
    cdef Coded cell
    if grid.size:
        out = write(out, grid.level)
    for i in range(grid.size):
        cell = coded(cells, i)
        out = write(out, cell.flagged)
        if cell.skip:
            out = write(out, cell.skip)
    return out


cdef int unpack_grid(Reader reader, Grid* grid) except -1 nogil:
    """Read all that is left, and say whether it is a sound grid."""
    start_grid(grid, reader.end - reader.at, 0)
    if reader.at == reader.end:
        return True
    grid.packed_bytes = reader.end - reader.at
    cdef uint64_t level = read(&reader), flagged, skip, weight = 0, total = 0
    cdef int64_t index = -REACH
    cdef Py_ssize_t size = 0
    while reader.at < reader.end:
        flagged = read(&reader)
        skip = read(&reader) if flagged & 1 else 0
        weight -= flagged >> 2 ^ -(flagged >> 1 & 1)
        if weight == 0 or weight > INT64_MAX - total or skip >= <uint64_t>(REACH - 1 - index):
            return False
        index, total = index + skip + 1, total + weight
        grid.cells[size] = Cell(total, index)
        size += 1
    if reader.failed or size == 0 or level > TOP_LEVEL:
        return False
    grid.size, grid.total, grid.level = size, total, level
    return True


cdef inline int32_t index_of(const Grid* grid, const Summary* summary, int64_t key) noexcept nogil:
    return coarser(cell_of(key, summary.floats), grid.level)


cdef int64_t first_key_from(const Grid* grid, const Summary* summary, int32_t index) noexcept nogil:
    """The least key from the minimum up whose cell is `index` or later, or else the maximum."""
    cdef int64_t start = summary.entries[0].key, end = summary.entries[summary.size - 1].key, middle
    while start < end:
        middle = start + <int64_t>(distance(start, end) // 2)
        if index_of(grid, summary, middle) < index:
            start = middle + 1
        else:
            end = middle
    return start


cdef KeyRange cell_at_rank(const Grid* grid, const Summary* summary, int64_t rank) noexcept nogil:
    """The cell of the grid's own `rank`-th value, cut to the minimum and the maximum."""
    cdef Py_ssize_t i = 0, end = grid.size - 1, middle
    while i < end:
        middle = (i + end) // 2
        if grid.cells[middle].through < rank:
            i = middle + 1
        else:
            end = middle
    cdef int32_t index = grid.cells[i].index
    cdef int64_t first = first_key_from(grid, summary, index)
    cdef int64_t last = first_key_from(grid, summary, index + 1)
    if last > first and index_of(grid, summary, last) > index:
        last -= 1
    return KeyRange(first, last, weight_before(grid, i), grid.cells[i].through)


cdef int64_t weight_before_cell(const Grid* grid, int32_t index) noexcept nogil:
    cdef Py_ssize_t i = 0, end = grid.size, middle
    while i < end:
        middle = (i + end) // 2
        if grid.cells[middle].index < index:
            i = middle + 1
        else:
            end = middle
    return weight_before(grid, i)


cdef Ranks narrow_ranks(
    const Grid* grid, const Summary* summary, int64_t key, Ranks ranks
) noexcept nogil:
    """Tighten the summary's `ranks` for the weight up to `key`."""
    if ranks.low == ranks.high:  # as it is from the maximum up, so `key + 1` cannot overflow
        return ranks
    cdef int64_t low = weight_before_cell(grid, index_of(grid, summary, key + 1))
    cdef int64_t high = weight_before_cell(grid, index_of(grid, summary, key) + 1)
    low = min(max(low, ranks.low), ranks.high)
    high = max(min(high + summary.total - grid.total, ranks.high), low)
    return Ranks(low, high, min(max(ranks.guess, low), high))
