# From the spelling of a number or a duration to its value.

from libc.math cimport NAN
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp, strlen

from streampipe.formats.text._spelling cimport TEXT, Number, is_digit, read_number


cdef extern from *:
    """
    #include <float.h>
    static const double POWERS[] = {
        1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11,
        1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    #define LONG_DOUBLE_HOLDS_DIGITS (LDBL_MANT_DIG == 64 || LDBL_MANT_DIG == 113)
    """
    const double* POWERS
    bint LONG_DOUBLE_HOLDS_DIGITS


cdef inline double to_double(const Number* number) noexcept nogil:
    """Rounded correctly, or NaN where that would take longer arithmetic.

    The digits and the power of ten are both exact, so one product or quotient rounds only once.
    """
    cdef double value, power
    cdef long double wide, mirrored
    if not -22 <= number.exponent <= 22:
        return NAN
    power = POWERS[-number.exponent if number.exponent < 0 else number.exponent]
    if number.digits >> 53 == 0:
        value = number.digits / power if number.exponent < 0 else number.digits * power
    elif LONG_DOUBLE_HOLDS_DIGITS and number.digits < <uint64_t>10 ** 18:  # so none was cut off
        wide = number.digits
        wide = wide / power if number.exponent < 0 else wide * power
        value = <double>wide
        mirrored = 2 * wide - value
        if mirrored != value and <double>mirrored == mirrored:
            return NAN  # halfway between two doubles, where rounding twice can go wrong
    else:
        return NAN
    return -value if number.negative else value


cdef inline bint spells(const uint8_t* at, size_t size, const char* word) noexcept nogil:
    return size == strlen(word) and memcmp(at, word, size) == 0


cdef inline double to_seconds(const uint8_t* at, const uint8_t* end, uint8_t point) noexcept nogil:
    """Of 12ms, 1.5 s or, as Go writes it, 1h2m3.5s. NaN for anything else."""
    cdef const uint8_t* start
    cdef Number number
    cdef double total = 0, scale
    cdef size_t size
    cdef bint negative = at < end and at[0] == c"-"
    at += negative
    while True:
        start = at
        while at < end and (is_digit(at[0]) or at[0] == point):
            at += 1
        if read_number(start, at, point, 0, &number) == TEXT:
            return NAN
        at += at < end and at[0] == c" "
        start = at
        while at < end and not is_digit(at[0]):
            at += 1
        size, scale = at - start, 1
        if spells(start, size, "ms"):
            number.exponent -= 3
        elif (
            spells(start, size, "us")
            or spells(start, size, b"\xc2\xb5s")  # the micro sign
            or spells(start, size, b"\xce\xbcs")  # mu
        ):
            number.exponent -= 6
        elif spells(start, size, "ns"):
            number.exponent -= 9
        elif spells(start, size, "m") or spells(start, size, "min"):
            scale = 60
        elif spells(start, size, "h"):
            scale = 3600
        elif not spells(start, size, "s"):
            return NAN
        while number.digits >> 53 or number.exponent < -22:  # past what any clock measures
            number.digits, number.exponent = number.digits // 10, number.exponent + 1
        total += to_double(&number) * scale
        if at == end:
            return -total if negative else total
