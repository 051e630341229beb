# The k-th smallest of a few values, counted from 0. The values are overwritten.

cdef inline double kth_smallest(double* values, Py_ssize_t count, Py_ssize_t k) noexcept nogil:
    """Quickselect whose loops have no branch on the data. Ties, which are common, end it early."""
    cdef Py_ssize_t i, below, through, kept
    cdef double pivot, value, a, b
    while True:
        a, b = values[count // 4], values[count - 1 - count // 4]
        pivot = max(min(a, b), min(max(a, b), values[count // 2]))
        below = through = kept = 0
        for i in range(count):
            below += pivot > values[i]
            through += pivot >= values[i]
        if k < below:
            for i in range(count):
                value = values[kept] = values[i]
                kept += pivot > value
        elif k >= through:
            k -= through
            for i in range(count):
                value = values[kept] = values[i]
                kept += value > pivot
        else:
            return pivot
        count = kept
