from libc.stdint cimport int32_t, int64_t, uint8_t

from streampipe.sketches.quantiles._sorting cimport Chunk
from streampipe.sketches.quantiles._summary cimport KeyRange, Ranks, Scratch, Summary
from streampipe.sketches.quantiles._varints cimport Reader


cdef struct Cell:
    int64_t through  # the weight in this cell and all before it
    int32_t index

# The cells that hold anything, in order.
cdef struct Grid:
    Cell* cells
    Py_ssize_t size
    int64_t total
    int level  # each level joins pairs of the cells of the one before
    Py_ssize_t packed_bytes  # as of the latest unpacking or `coarsen_to_fit`
    Scratch memory

cdef struct GridLimits:
    Py_ssize_t fine_bytes  # any grid may take this much
    Py_ssize_t most_cells  # one above level 0 may have this many cells instead,
    Py_ssize_t most_bytes  # within this size

# Working memory for counting values. It is all zeros again after `add_counted`.
cdef struct CellCounter:
    int64_t* weights  # of every cell of level 0
    uint8_t* touched  # for each page of them
    Grid counted
    Grid joined

cdef int count_chunk(
    CellCounter* counter, const Chunk* chunk, const Summary* whole
) except -1 nogil
cdef int count_entries(CellCounter* counter, const Summary* exact) except -1 nogil
cdef int add_counted(Grid* grid, CellCounter* counter) except -1 nogil
cdef int add_grid(Grid* grid, const Grid* other, CellCounter* counter) except -1 nogil
cdef void coarsen_to_fit(Grid* grid, const GridLimits* limits) noexcept nogil
cdef uint8_t* pack_grid(const Grid* grid, uint8_t* out) noexcept nogil
cdef int unpack_grid(Reader reader, Grid* grid) except -1 nogil
cdef KeyRange cell_at_rank(const Grid* grid, const Summary* summary, int64_t rank) noexcept nogil
cdef Ranks narrow_ranks(
    const Grid* grid, const Summary* summary, int64_t key, Ranks ranks
) noexcept nogil
