from libc.stdint cimport uint8_t

from streampipe.sketches.quantiles._block cimport Sketch
from streampipe.sketches.quantiles._shared cimport Plan, Workspace
from streampipe.sketches.quantiles._varints cimport Reader


cdef Py_ssize_t record_size(const Sketch* sketch) noexcept nogil
cdef uint8_t* write_record(const Sketch* sketch, uint8_t* out) noexcept nogil
cdef int read_record(Reader* reader, Sketch* sketch, Plan plan, Workspace space) except -1 nogil
