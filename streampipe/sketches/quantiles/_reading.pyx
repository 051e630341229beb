"""Reads arrays of numbers as the 64-bit keys that a summary orders."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, fabs, isnan
from libc.stdint cimport int32_t, uint32_t

from streampipe.sketches.quantiles._summary cimport key_of, may_round

from streampipe.sketches.quantiles.arguments import as_values, as_weights

ctypedef fused number:
    int32_t
    uint32_t
    int64_t
    float
    double


@cython.final
cdef class Input:
    """Checked values and weights, held in place for as long as this lives."""

    def __cinit__(self, values, weights):
        array, self.values.rounded = as_values(values)
        PyObject_GetBuffer(array, &self.value_buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
        self.values.data, self.count = self.value_buffer.buf, len(array)
        cdef bytes layout = self.value_buffer.format
        cdef char code = layout[len(layout) - 1]
        if self.value_buffer.itemsize == 8:
            self.values.kind = FLOAT64 if code == b"d" else INT64
        else:
            self.values.kind = FLOAT32 if code == b"f" else INT32 if code in b"il" else UINT32
        if weights is not None:
            array = as_weights(weights, self.count)
            PyObject_GetBuffer(array, &self.weight_buffer, PyBUF_C_CONTIGUOUS)
            self.values.weights = <const int64_t*>self.weight_buffer.buf

    def __dealloc__(self):
        PyBuffer_Release(&self.value_buffer)
        PyBuffer_Release(&self.weight_buffer)


cdef bint holds_floats(const Values* values, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
    """Whether any value that will count is a float. A NaN must not cost integers their type."""
    cdef Py_ssize_t i
    cdef double value
    if values.kind != FLOAT32 and values.kind != FLOAT64:
        return False
    for i in range(start, end):
        value = (<float*>values.data)[i] if values.kind == FLOAT32 else (<double*>values.data)[i]
        if not isnan(value) and (values.weights == NULL or values.weights[i]):
            return True
    return False


cdef inline Py_ssize_t read_as(
    const number* data, const int64_t* given, Py_ssize_t start, Py_ssize_t end, Chunk* chunk,
    Reading* reading,
) noexcept nogil:
    cdef int64_t* keys = chunk.keys
    cdef int64_t* weights = chunk.weights
    cdef Py_ssize_t i, count = 0
    cdef int64_t weight, beyond = 0, infinity = key_of(INFINITY)
    cdef Reading met = reading[0]  # a copy, which can stay in registers
    if number is not float and number is not double:
        if weights == NULL and not met.floats:
            for i in range(end - start):
                keys[i] = data[start + i]
            reading.weight += end - start
            return end - start
    elif weights == NULL:  # One vectorised pass will do unless there is a NaN.
        for i in range(end - start):
            keys[i] = key_of(data[start + i])
            beyond |= infinity - key_of(fabs(data[start + i]))
        if beyond >= 0:
            reading.weight += end - start
            return end - start
    for i in range(start, end):
        weight = given[i] if given else 1
        if number is float or number is double:
            if isnan(data[i]):
                met.nans += 1
                continue
            keys[count] = key_of(data[i])
        else:
            keys[count] = key_of(<double>data[i]) if met.floats else <int64_t>data[i]
            met.rounded |= met.floats and may_round(data[i])
        if weights:
            weights[count] = weight
        met.weight += weight
        count += weight > 0
    reading[0] = met
    return count


cdef void read_keys(
    const Values* values, Py_ssize_t start, Py_ssize_t end, Chunk* chunk, Reading* reading
) noexcept nogil:
    """Fill an empty chunk with the values that count."""
    cdef const void* data = values.data
    cdef const int64_t* given = values.weights
    reading.rounded |= values.rounded and reading.floats
    if values.kind == INT32:
        chunk.count = read_as(<const int32_t*>data, given, start, end, chunk, reading)
    elif values.kind == UINT32:
        chunk.count = read_as(<const uint32_t*>data, given, start, end, chunk, reading)
    elif values.kind == INT64:
        chunk.count = read_as(<const int64_t*>data, given, start, end, chunk, reading)
    elif values.kind == FLOAT32:
        chunk.count = read_as(<const float*>data, given, start, end, chunk, reading)
    else:
        chunk.count = read_as(<const double*>data, given, start, end, chunk, reading)
