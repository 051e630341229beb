from streampipe.sketches.quantiles._block cimport Sketch
from streampipe.sketches.quantiles._shared cimport Plan, Workspace


cdef list buckets_of(const Sketch* sketch, Py_ssize_t buckets, Plan plan, Workspace space)
