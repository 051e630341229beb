# What the stores of many sketches share: checks on which groups and rows they are given.

from libc.stdint cimport int64_t

cdef enum:
    LONG_CALL = 1000  # rows or counters. For fewer, getting the GIL back costs more than the work.


cdef inline int check_groups(const int64_t[::1] ids, Py_ssize_t groups) except -1:
    cdef Py_ssize_t i
    for i in range(ids.shape[0]):
        if not 0 <= ids[i] < groups:
            raise IndexError(f"there is no group {ids[i]}")
    return 0


cdef inline int check_mapping(
    const int64_t[::1] mapping, Py_ssize_t theirs, Py_ssize_t ours
) except -1:
    if mapping.shape[0] != theirs:
        raise ValueError(f"{theirs} groups are to be merged, and {mapping.shape[0]} have a place")
    return check_groups(mapping, ours)


cdef inline int check_runs(
    const int64_t[::1] ids, const int64_t[::1] starts, Py_ssize_t groups, Py_ssize_t rows
) except -1:
    """Rows `starts[r]` to `starts[r + 1]` are for the group `ids[r]`."""
    cdef Py_ssize_t run
    if starts.shape[0] != ids.shape[0] + 1:
        raise ValueError("there must be one more start than there are ids")
    for run in range(ids.shape[0]):
        if not 0 <= starts[run] <= starts[run + 1] <= rows:
            raise IndexError(f"run {run} is out of range")
    return check_groups(ids, groups)
