"""Times from cells, to the nanosecond and never by way of a float."""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from streampipe.formats.text._cells cimport GOOD, MISSING, WRONG, ZONELESS, Cell, Cells, Outcome
from streampipe.formats.text._sharing cimport for_rows, workers_for
from streampipe.formats.text._spelling cimport (
    ABSENT, PLACEHOLDER, TEXT, Number, is_digit, read_number,
)
from streampipe.formats.text._syslog_header cimport looks_like, month_named


cdef struct Job:
    const uint8_t* data
    const Cell* cells
    int64_t* times
    uint8_t* outcomes
    int64_t latest
    int unit_digits
    uint8_t point, grouping


def read_times(
    Cells field not None, int64_t[::1] times, uint8_t[::1] outcomes, int unit_digits,
    int64_t latest,
):
    """Reads RFC 3339, the time of an access log, and epoch numbers of 10^`unit_digits` ns.

    If that is -1, each number is in the largest unit that puts it before the year 2262. Syslog's
    time has no year, and gets the last that does not put it after the second `latest`.
    """
    if min(times.shape[0], outcomes.shape[0]) < field.rows:
        raise ValueError("there must be room for each row")
    cdef Job job = Job(
        &field.data[0], field.cells, &times[0], &outcomes[0], latest, unit_digits, field.point,
        field.grouping,
    )
    for_rows(read_rows, &job, field.rows, workers_for(field.rows // 2))


cdef void read_rows(void* context, int worker, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef const Job* job = <Job*>context
    cdef Py_ssize_t row
    for row in range(first, last):
        job.times[row] = 0
        job.outcomes[row] = read_time(job, &job.cells[row], &job.times[row])


cdef inline Outcome read_time(const Job* job, const Cell* cell, int64_t* time) noexcept nogil:
    cdef const uint8_t* at = job.data + cell.start
    cdef Number number
    cdef int digits = 9 if job.unit_digits < 0 else job.unit_digits
    cdef Outcome outcome
    if cell.tag == ABSENT or cell.tag == PLACEHOLDER:
        return MISSING
    if read_number(at, at + cell.size, job.point, job.grouping, &number) == TEXT:
        return from_calendar(at, at + cell.size, job.latest, time)
    outcome = from_epoch(&number, digits, time)
    while outcome == WRONG and job.unit_digits < 0 < digits:
        digits -= 3
        outcome = from_epoch(&number, digits, time)
    return outcome


cdef Outcome from_epoch(const Number* number, int unit_digits, int64_t* time) noexcept nogil:
    cdef uint64_t value = number.digits
    cdef int64_t power = number.exponent + unit_digits
    while power < 0 and value:
        value, power = value // 10, power + 1
    while power > 0 and value:
        if value > <uint64_t>INT64_MAX // 10:
            return WRONG
        value, power = value * 10, power - 1
    if value >= <uint64_t>INT64_MAX:
        return WRONG
    time[0] = -<int64_t>value if number.negative else <int64_t>value
    return GOOD


cdef inline int two_digits(const uint8_t* at) noexcept nogil:
    """Too large for any part of a date if they are not digits."""
    return (at[0] - c"0") * 10 + at[1] - c"0" if is_digit(at[0]) and is_digit(at[1]) else 9999


cdef Outcome from_calendar(
    const uint8_t* at, const uint8_t* end, int64_t latest, int64_t* time
) noexcept nogil:
    """2026-01-05T10:00:00.5+01:00, also with a space for the T, slashes, or no zone.

    The date may be written 05/Jan/2026: or Jan  5 too.
    """
    cdef int64_t seconds, fraction = 0, scale = 100_000_000
    cdef int year, month, day, hour, minute, second, sign
    cdef Outcome outcome = GOOD
    if end - at >= 19 and at[4] in b"-/" and at[7] == at[4] and at[10] in b"Tt ":
        year = two_digits(at) * 100 + two_digits(at + 2)
        month, day, at = two_digits(at + 5), two_digits(at + 8), at + 11
    elif end - at >= 20 and at[2] == at[6] == c"/" and at[11] == c":":
        year = two_digits(at + 7) * 100 + two_digits(at + 9)
        month, day, at = month_named(at + 3), two_digits(at), at + 12
    elif end - at >= 14 and at[3] == c" " and month_named(at):
        month, at = month_named(at), at + 4 + (at[4] == c" ")
        day = at[0] - c"0" if looks_like(at, end, "0 ") else two_digits(at)
        at += 2 if at[1] == c" " else 3
        if not looks_like(at - 1, end, " 00:00:00"):
            return WRONG
        year = year_that_fits(month, day, latest)
    else:
        return WRONG
    if not at[2] == at[5] == c":":
        return WRONG
    hour, minute, second = two_digits(at), two_digits(at + 3), two_digits(at + 6)
    if not (1678 <= year <= 2261 and 1 <= month <= 12 and 1 <= day <= days_in(year, month)):
        return WRONG
    if hour > 23 or minute > 59 or second > 60:  # 60 is a leap second
        return WRONG
    seconds = days_since_epoch(year, month, day) * 86400 + hour * 3600 + minute * 60 + second
    at += 8
    if end - at > 1 and at[0] in b".," and is_digit(at[1]):
        at += 1
        while at < end and is_digit(at[0]):
            fraction += (at[0] - c"0") * scale
            scale, at = scale // 10, at + 1
    at += end - at > 1 and at[0] == c" "
    if at == end:
        outcome = ZONELESS
    elif at[0] in b"+-" and (end - at == 3 or end - at == 5 or (end - at == 6 and at[3] == c":")):
        sign = 1 if at[0] == c"+" else -1
        hour, minute = two_digits(at + 1), two_digits(end - 2) if end - at > 3 else 0
        if hour > 23 or minute > 59:
            return WRONG
        seconds -= sign * (hour * 3600 + minute * 60)
    elif not (end - at == 1 and at[0] in b"Zz"):
        return WRONG
    time[0] = seconds * 1_000_000_000 + fraction
    return outcome


cdef inline int year_that_fits(int month, int day, int64_t latest) noexcept nogil:
    cdef int year, last = 1971 + latest // 31_556_952
    for year in range(last, last - 10, -1):  # 29 February may be eight years back
        if day <= days_in(year, month) and days_since_epoch(year, month, day) * 86400 <= latest:
            return year
    return 0


cdef inline int days_in(int year, int month) noexcept nogil:
    if month == 2:
        return 28 + (year % 4 == 0 and (year % 100 != 0 or year % 400 == 0))
    return 30 if month in (4, 6, 9, 11) else 31


cdef inline int64_t days_since_epoch(int year, int month, int day) noexcept nogil:
    # Counting years from March puts the leap day last.
    year -= month <= 2
    cdef int64_t day_of_year = (153 * ((month + 9) % 12) + 2) // 5 + day - 1
    return year * 365 + year // 4 - year // 100 + year // 400 + day_of_year - 719468
