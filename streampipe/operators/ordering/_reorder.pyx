"""The order in which a heap of t records releases them, found without a heap for most records.

Records that arrive in order join a plain queue. Only the few that are out of place go through a
real heap, and each release takes the smaller of the two heads.
"""

from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, malloc

cdef struct Entry:
    int64_t key
    int64_t row  # breaks ties, which makes the order stable

# A record that fits within this many places of the queue's end pushes those into the heap.
# Otherwise one early record there would send all that follow it to the heap.
cdef Py_ssize_t LOOK_BACK = 4


cdef inline bint before(Entry a, Entry b) noexcept nogil:
    return a.key < b.key or (a.key == b.key and a.row < b.row)


cdef inline void push(Entry* heap, Py_ssize_t size, Entry entry) noexcept nogil:
    while size and before(entry, heap[(size - 1) // 2]):
        heap[size] = heap[(size - 1) // 2]
        size = (size - 1) // 2
    heap[size] = entry


cdef inline void pop(Entry* heap, Py_ssize_t remaining) noexcept nogil:
    """Walk the hole down to a leaf, which needs no hard-to-predict branch, and refill it there."""
    cdef Py_ssize_t hole = 0, child = 1
    while child < remaining:
        child += (heap[child + 1].key < heap[child].key) | (
            (heap[child + 1].key == heap[child].key) & (heap[child + 1].row < heap[child].row)
        )
        if child == remaining:
            break
        heap[hole] = heap[child]
        hole, child = child, 2 * child + 1
    push(heap, hole, heap[remaining])


def is_sorted(const int64_t[::1] keys):
    cdef Py_ssize_t i
    cdef int64_t descents = 0
    for i in range(1, keys.shape[0]):
        descents += keys[i] < keys[i - 1]
    return descents == 0


def release_order(
    const int64_t[::1] keys,
    Py_ssize_t held,
    Py_ssize_t t,
    int64_t floor,
    int64_t[::1] order,
    uint8_t[::1] late,
):
    """Write to `order` the rows that are released and then, sorted, those still held.

    The first `held` keys are sorted. A key below `floor`, the last that was released, is late and
    goes out at once; `late`, which starts as zeros, marks its place in `order`.
    Returns how many were released, the new floor, and the most places that any record moved up.
    """
    cdef Py_ssize_t n = keys.shape[0], row, back, out = 0, released = -1, moved = 0
    cdef Py_ssize_t head = 0, tail = 0, heaped = 0
    cdef Entry entry
    cdef Entry* queue = <Entry*>malloc((n + min(n, t) + 2) * sizeof(Entry))
    if queue == NULL:
        raise MemoryError
    cdef Entry* heap = queue + n
    with nogil:
        row = 0
        while out < n:
            if row < n:
                entry = Entry(keys[row], row)
                row += 1
                if entry.key < floor and row > held:
                    order[out], late[out] = entry.row, True
                    out += 1
                    continue
                if head < tail and entry.key < queue[tail - 1].key:
                    back = tail - LOOK_BACK - 1
                    if back >= head and entry.key < queue[back].key:
                        push(heap, heaped, entry)
                        heaped += 1
                    else:
                        while head < tail and entry.key < queue[tail - 1].key:
                            tail -= 1
                            push(heap, heaped, queue[tail])
                            heaped += 1
                        queue[tail] = entry
                        tail += 1
                else:
                    queue[tail] = entry
                    tail += 1
                if row - out <= t:
                    continue
            elif released < 0:
                released = out
            if heaped and (head == tail or before(heap[0], queue[head])):
                entry = heap[0]
                heaped -= 1
                pop(heap, heaped)
            else:
                entry = queue[head]
                head += 1
            if released < 0:
                floor = entry.key
            order[out] = entry.row
            moved = max(moved, entry.row - out)
            out += 1
    free(queue)
    return (n if released < 0 else released), floor, moved
