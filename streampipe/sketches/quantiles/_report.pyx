"""The same quantiles of many sketches, as dicts or as JSON."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport isinf
from libc.stdint cimport uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from streampipe.batch._writing cimport INTEGER_ROOM, put, put_bounded, put_integer
from streampipe.sketches.quantiles._estimates cimport estimate_sketch
from streampipe.sketches.quantiles._summary cimport reserve

import numpy as np
import orjson

from streampipe.sketches.ranks.convention import as_decimal

# Copying a dict is faster than building one.
cdef dict BLANK = {"q": None, "value": None, "lower": None, "upper": None, "rank_error": 0}

cdef enum:
    EMPTY
    INTEGERS
    FLOATS

cdef enum:
    FLOAT_ROOM = 24
    ESTIMATE_ROOM = 64 + 4 * FLOAT_ROOM + INTEGER_ROOM  # its numbers and the JSON around them

# A number in a JSON array that orjson has written.
cdef struct Token:
    const char* text
    Py_ssize_t size


cdef inline Token next_token(const char** cursor) noexcept nogil:
    """`cursor` is at the bracket or the comma before it, and moves to the one after."""
    cdef const char* start = cursor[0] + 1
    cdef const char* end = start
    while end[0] != c"," and end[0] != c"]":
        end += 1
    cursor[0] = end
    return Token(start, end - start)


cdef inline char* put_floats(char* out, const char** floats, bint exact) noexcept nogil:
    cdef Token token = next_token(floats)
    out = put(put(out, b'"value":', 8), token.text, token.size)
    if not exact:
        token = next_token(floats)
    out = put(put(out, b',"lower":', 9), token.text, token.size)
    if not exact:
        token = next_token(floats)
    return put(put(out, b',"upper":', 9), token.text, token.size)


cdef uint128 wide(whole) except? 0:
    return <uint128><uint64_t>(whole >> 64) << 64 | <uint64_t>(whole & 0xFFFF_FFFF_FFFF_FFFF)


@cython.final
cdef class Report:
    """A row of estimates for each sketch. One that is never filled is of an empty sketch."""

    def __cinit__(self, tuple qs not None, size_t rows):
        cdef Py_ssize_t i, count = len(qs)
        self.shares = <Fraction*>reserve(
            &self.memory, count * (sizeof(Fraction) + rows * sizeof(Estimate) + 8) + rows
        )
        self.estimates = <Estimate*>(self.shares + count)
        self.ranks = <int64_t*>(self.estimates + rows * count)
        self.kinds = <uint8_t*>(self.ranks + count)
        memset(self.kinds, EMPTY, rows)
        for i in range(count):
            share = as_decimal(qs[i])
            # A float has 17 digits at most, so under this denominator every count gives rank 1.
            self.shares[i] = Fraction(wide(share.numerator), wide(min(share.denominator, 10**37)))
        self.qs, self.q_count, self.rows = qs, count, rows

    def __dealloc__(self):
        free(self.memory.data)

    cdef int fill(
        self, Py_ssize_t row, const Sketch* sketch, Plan plan, Workspace space
    ) except -1 nogil:
        cdef Py_ssize_t i
        cdef uint128 scaled
        if sketch.total == 0:
            return 0
        for i in range(self.q_count):  # as `rank_of` does
            scaled = self.shares[i].numerator * <uint64_t>sketch.total
            self.ranks[i] = 1 + <int64_t>((scaled - (scaled != 0)) // self.shares[i].denominator)
        estimate_sketch(
            sketch, plan, self.ranks, self.q_count, self.estimates + row * self.q_count, space
        )
        self.kinds[row] = FLOATS if sketch.floats else INTEGERS
        return 0

    def dicts(self):
        """For each row, the fields of a QuantileEstimate for each q."""
        return [row_as_dicts(self, row) for row in range(self.rows)]

    def json(self):
        """The JSON of all the rows end to end, and where each ends. None if a value is infinite."""
        cdef bytes floats = floats_as_json(self)
        if floats is None:
            return None
        cdef bytes qs = orjson.dumps(self.qs)
        cdef bytes room = PyBytes_FromStringAndSize(
            NULL, self.rows * (2 + self.q_count * ESTIMATE_ROOM)
        )
        ends = np.empty(self.rows, np.int64)
        cdef int64_t[::1] row_ends = ends
        cdef const char* next_float = floats
        cdef const char* first_q = qs
        cdef char* text = PyBytes_AS_STRING(room)
        cdef char* out = text
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.rows):
                out = put_row(out, self, row, first_q, &next_float)
                row_ends[row] = out - text
        return text[:out - text], ends


cdef list row_as_dicts(Report report, Py_ssize_t row):
    cdef const Estimate* found = report.estimates + row * report.q_count
    cdef bint floats = report.kinds[row] == FLOATS
    cdef list entries = []
    cdef dict fields
    for q in report.qs:
        entries.append(fields := BLANK.copy())
        fields["q"] = q
        if report.kinds[row] == EMPTY:
            continue
        fields["value"] = fields["lower"] = fields["upper"] = number(found.value, floats)
        if found.lower != found.upper:
            fields["lower"] = number(found.lower, floats)
            fields["upper"] = number(found.upper, floats)
            fields["rank_error"] = found.rank_error
        found += 1
    return entries


cdef bytes floats_as_json(Report report):
    """Every float to be written, as one array: orjson finds their shortest digits fastest."""
    floats = np.empty(3 * report.rows * report.q_count)
    cdef double[::1] out = floats
    cdef const Estimate* found
    cdef Py_ssize_t row, i, count = 0
    for row in range(report.rows):
        for i in range(report.q_count if report.kinds[row] == FLOATS else 0):
            found = &report.estimates[row * report.q_count + i]
            out[count] = float_of(found.value)
            out[count + 1], out[count + 2] = float_of(found.lower), float_of(found.upper)
            if isinf(out[count + 1]) or isinf(out[count + 2]):
                return None
            count += 1 if found.lower == found.upper else 3
    return orjson.dumps(floats[:count], option=orjson.OPT_SERIALIZE_NUMPY)


cdef char* put_row(
    char* out, Report report, Py_ssize_t row, const char* qs, const char** floats
) noexcept nogil:
    cdef const Estimate* found = report.estimates + row * report.q_count
    cdef uint8_t kind = report.kinds[row]
    cdef Py_ssize_t i
    cdef Token q
    out = put(out, b"[", 1)
    for i in range(report.q_count):
        q = next_token(&qs)
        out = put(put(put(out, b'{"q":', 5), q.text, q.size), b",", 1)
        if kind == EMPTY:
            out = put(out, b'"value":null,"lower":null,"upper":null', 38)
        elif kind == INTEGERS:
            out = put_bounded(out, found[i].value, found[i].lower, found[i].upper)
        else:
            out = put_floats(out, floats, found[i].lower == found[i].upper)
        out = put(out, b',"rank_error":', 14)
        out = put(put_integer(out, 0 if kind == EMPTY else found[i].rank_error), b"},", 2)
    return put(out - (report.q_count > 0), b"]", 1)
