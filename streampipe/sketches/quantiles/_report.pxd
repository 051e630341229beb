from libc.stdint cimport int64_t, uint8_t

from streampipe.sketches.quantiles._block cimport Sketch
from streampipe.sketches.quantiles._estimates cimport Estimate
from streampipe.sketches.quantiles._shared cimport Plan, Workspace
from streampipe.sketches.quantiles._summary cimport Scratch, float_of


cdef extern from *:
    ctypedef unsigned long long uint128 "unsigned __int128"

cdef struct Fraction:
    uint128 numerator
    uint128 denominator


cdef class Report:
    cdef tuple qs
    cdef Py_ssize_t q_count
    cdef Py_ssize_t rows
    cdef Scratch memory
    cdef Fraction* shares
    cdef Estimate* estimates  # for each row, one for each q
    cdef int64_t* ranks
    cdef uint8_t* kinds  # of each row
    cdef int fill(
        self, Py_ssize_t row, const Sketch* sketch, Plan plan, Workspace space
    ) except -1 nogil


cdef inline object number(int64_t key, bint floats):
    if floats:
        return float_of(key)
    return key
