# The pieces that wait in one direction. `held` is the count of bytes over the whole table.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memmove

cdef enum:
    MAX_PIECES = 128
    MAX_EARLY_BYTES = 1 << 17

# A packet's bytes. The snap length may have left only `kept` of them.
cdef struct Chunk:
    const uint8_t* data
    int64_t time
    uint32_t seq, size, kept


# Bytes that wait for others. `kept` of them follow this struct.
cdef struct Piece:
    Piece* following
    int64_t time
    uint32_t seq, size, kept

# What waits in one direction of an entry.
cdef struct Backlog:
    Piece* begun  # the start of a message
    Piece* early  # in order of `seq`
    uint32_t pieces, bytes  # of `early`


cdef inline int32_t ahead(uint32_t seq, uint32_t of) noexcept nogil:
    return <int32_t>(seq - of)


cdef inline uint8_t* bytes_of(Piece* piece) noexcept nogil:
    return <uint8_t*>(piece + 1)


cdef inline Chunk chunk_of(Piece* piece) noexcept nogil:
    return Chunk(bytes_of(piece), piece.time, piece.seq, piece.size, piece.kept)


cdef inline Piece* new_piece(Chunk chunk, Py_ssize_t* held) noexcept nogil:
    cdef Piece* piece = <Piece*>malloc(sizeof(Piece) + chunk.kept)
    if piece != NULL:
        piece[0] = Piece(NULL, chunk.time, chunk.seq, chunk.size, chunk.kept)
        memcpy(bytes_of(piece), chunk.data, chunk.kept)
        held[0] += sizeof(Piece) + chunk.kept
    return piece


cdef inline void discard(Piece* piece, Py_ssize_t* held) noexcept nogil:
    if piece != NULL:
        held[0] -= sizeof(Piece) + piece.kept
        free(piece)


cdef inline void drop_begun(Backlog* backlog, Py_ssize_t* held) noexcept nogil:
    discard(backlog.begun, held)
    backlog.begun = NULL


cdef inline bint extend_begun(Backlog* backlog, Chunk chunk, Py_ssize_t* held) noexcept nogil:
    cdef Piece* piece = backlog.begun
    piece = <Piece*>realloc(piece, sizeof(Piece) + piece.kept + chunk.kept)
    if piece == NULL:
        return False
    memcpy(bytes_of(piece) + piece.kept, chunk.data, chunk.kept)
    piece.kept, piece.time = piece.kept + chunk.kept, max(piece.time, chunk.time)
    backlog.begun = piece
    held[0] += chunk.kept
    return True


cdef inline void shorten_begun(Backlog* backlog, uint32_t used, Py_ssize_t* held) noexcept nogil:
    cdef Piece* piece = backlog.begun
    if used == piece.kept:
        drop_begun(backlog, held)
    elif used:
        memmove(bytes_of(piece), bytes_of(piece) + used, piece.kept - used)
        piece.kept -= used
        held[0] -= used


cdef inline bint covers(const Backlog* backlog, Chunk chunk) noexcept nogil:
    cdef const Piece* piece = backlog.early
    cdef uint32_t reached = chunk.seq
    while piece != NULL and ahead(piece.seq, reached) <= 0:
        if ahead(piece.seq + piece.size, reached) > 0:
            reached = piece.seq + piece.size
        piece = piece.following
    return ahead(reached, chunk.seq + chunk.size) >= 0


cdef inline void add_early(Backlog* backlog, Chunk chunk, Py_ssize_t* held) noexcept nogil:
    cdef Piece** link = &backlog.early
    while link[0] != NULL and ahead(link[0].seq, chunk.seq) <= 0:
        link = &link[0].following
    cdef Piece* piece = new_piece(chunk, held)
    if piece != NULL:
        piece.following, link[0] = link[0], piece
        backlog.pieces, backlog.bytes = backlog.pieces + 1, backlog.bytes + piece.kept


cdef inline Piece* pop_early(Backlog* backlog) noexcept nogil:
    cdef Piece* piece = backlog.early
    backlog.early = piece.following
    backlog.pieces, backlog.bytes = backlog.pieces - 1, backlog.bytes - piece.kept
    return piece


cdef inline bint is_overfull(const Backlog* backlog) noexcept nogil:
    return backlog.pieces > MAX_PIECES or backlog.bytes > MAX_EARLY_BYTES


cdef inline void clear(Backlog* backlog, Py_ssize_t* held) noexcept nogil:
    drop_begun(backlog, held)
    while backlog.early != NULL:
        discard(pop_early(backlog), held)
