"""Times as RFC 3339 text in UTC, with 0, 3, 6 or 9 decimals."""

from cpython.unicode cimport PyUnicode_FromStringAndSize

from streampipe.batch._writing cimport put, put_digits

cdef enum:
    SECOND = 1_000_000_000
    DAY = 86_400  # in seconds
    ERA = 146_097  # the days of 400 years, after which the calendar repeats
    EPOCH_DAY = 719_468  # counted from 1 March of the year 0


cdef inline char* put_date(char* out, int64_t day) noexcept nogil:
    """Years are counted from March, which puts each leap day at the end of its year."""
    cdef int64_t era = day // ERA, day_of_era = day % ERA
    cdef int64_t leap_days = day_of_era // 1460 - day_of_era // 36_524 + day_of_era // (ERA - 1)
    cdef int64_t year = (day_of_era - leap_days) // 365
    cdef int64_t day_of_year = day_of_era - (365 * year + year // 4 - year // 100)
    cdef int64_t month = (5 * day_of_year + 2) // 153  # five months have 153 days
    out = put(put_digits(out, 400 * era + year + (month >= 10), 4), b"-", 1)
    out = put(put_digits(out, (month + 2) % 12 + 1, 2), b"-", 1)
    return put_digits(out, day_of_year - (153 * month + 2) // 5 + 1, 2)


cdef char* put_time(char* out, int64_t nanoseconds) noexcept nogil:
    cdef int64_t fraction = nanoseconds % SECOND
    cdef int64_t seconds = nanoseconds // SECOND + <int64_t>EPOCH_DAY * DAY - (fraction < 0)
    fraction += SECOND * (fraction < 0)
    out = put(put_date(out, seconds // DAY), b"T", 1)
    out = put(put_digits(out, seconds // 3600 % 24, 2), b":", 1)
    out = put(put_digits(out, seconds // 60 % 60, 2), b":", 1)
    out = put_digits(out, seconds % 60, 2)
    if fraction:
        out = put_digits(put(out, b".", 1), fraction, 9)
        out -= 3 * ((fraction % 1000 == 0) + (fraction % 1_000_000 == 0))
    return put(out, b"Z", 1)


cpdef str time_text(int64_t nanoseconds):
    cdef char[TIME_ROOM] text
    return PyUnicode_FromStringAndSize(text, put_time(text, nanoseconds) - text)


def time_texts(const int64_t[:] times):
    cdef list texts = []
    cdef Py_ssize_t i
    for i in range(times.shape[0]):  # all the rows of a window have the same
        texts.append(texts[i - 1] if i and times[i] == times[i - 1] else time_text(times[i]))
    return texts
