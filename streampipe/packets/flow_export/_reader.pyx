"""Reads NetFlow v5, v9 (RFC 3954) and IPFIX (RFC 7011), and hands sFlow on.

Flow records are decoded here. What is rare goes to a subclass in Python: templates, options, and
data whose template has not come.
"""

import numpy as np

from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streampipe.packets._wire cimport net16, net32
from streampipe.packets.flow_export._records cimport Outcome, Records, Slot, has, put, put_address
from streampipe.packets.flow_export._sflow cimport read_sflow

cpdef enum Role:
    FLOWS
    OPTIONS
    IGNORED

cpdef enum Fact:
    BOOT_TIME
    LATEST_RATE
    GENERAL_RATE  # the latest that named no sampler
    SAMPLER_RATE
    INTERFACE_RATE

cdef enum:
    WIDTH = <int>Slot.WIDTH
    VARIABLE = 0xFFFF  # as a field's size: each record gives it
    FIRST_DATA_SET = 256
    V5_HEADER = 24
    V5_RECORD = 48
    V9_HEADER = 20
    IPFIX_HEADER = 16

cdef uint64_t SECOND = 1_000_000_000


cdef class Template:
    """`steps` are each field's slot, or 0 to skip it, and its size. A record starts as `blank`."""

    cdef readonly Role role
    cdef readonly object definition
    cdef const uint16_t[:, ::1] steps
    cdef uint64_t[WIDTH] blank
    cdef Py_ssize_t shortest

    def __init__(self, Role role, list steps, list blank, definition):
        self.role, self.blank, self.definition = role, blank, definition
        for slot, size in steps:
            fits = size in (4, 16) if Slot.PRESENT < slot < Slot.VERSION else size <= 8
            if slot and not (fits and slot < WIDTH):
                raise ValueError("a field does not fit its slot")
        self.shortest = sum([1 if size == VARIABLE else size for _, size in steps])
        if self.shortest <= 0:
            raise ValueError("its records have no length")
        self.steps = np.array(steps, np.uint16)


cdef inline bint is_zero(const uint8_t* data, Py_ssize_t size) noexcept:
    while size and not data[size - 1]:
        size -= 1
    return not size


cdef Py_ssize_t read_record(
    Template template, const uint8_t* data, Py_ssize_t left, uint64_t* record
) noexcept:
    """Returns the bytes that it took, or 0 if it runs past the end."""
    cdef Py_ssize_t step, i, size, at = 0
    cdef uint64_t value
    cdef Slot slot
    for step in range(template.steps.shape[0]):
        slot, size = <Slot>template.steps[step, 0], template.steps[step, 1]
        if size == VARIABLE:
            if at == left or (data[at] == 255 and at + 3 > left):
                return 0
            size = 3 + net16(data + at + 1) if data[at] == 255 else 1 + data[at]
        if at + size > left:
            return 0
        if slot >= Slot.VERSION:
            value = 0
            for i in range(at, at + size):
                value = value << 8 | data[i]
            put(record, slot, value)
        # A template with both IPv4 and IPv6 addresses leaves one kind as zeros.
        elif slot and not (has(record, slot) and is_zero(data + at, size)):
            put_address(record, slot, data + at, size)
        at += size
    return at


cdef bint read_set(
    Template template, const uint8_t* data, Py_ssize_t left, const uint64_t* header, Records records
) except -1:
    """False if its last record is cut short. What is too short to be a record is padding."""
    cdef uint64_t[WIDTH] start
    cdef Py_ssize_t i, size, before
    for i in range(WIDTH):
        start[i] = header[i] | template.blank[i]
    while left >= template.shortest:
        before = records.count
        size = read_record(template, data, left, records.append(start))
        if not size:
            records.count = before
            return False
        data, left = data + size, left - size
    return True


cdef bint sets_are_whole(const uint8_t* data, Py_ssize_t left) noexcept:
    while left >= 4 and 4 <= net16(data + 2) <= left:
        data, left = data + net16(data + 2), left - net16(data + 2)
    return is_zero(data, left)


cdef class Reader:
    """An origin is the two words of an exporter's address, its version and its domain."""

    cdef readonly Records records
    # By origin and id.
    cdef public dict templates
    # `expire` is called before a datagram that arrived at this time or later.
    cdef public int64_t alarm
    cdef public Py_ssize_t cut_sets, other_samples
    # What options have said, by origin, `Fact`, and a sampler's or an interface's number or 0.
    cdef public dict announced
    cdef Template v5
    cdef Records options

    def __init__(self, Template v5 not None):
        self.v5, self.templates, self.announced, self.alarm = v5, {}, {}, INT64_MAX
        self.records, self.options = Records(), Records()

    def read_all(
        self,
        const uint8_t[::1] data,
        const int64_t[::1] starts,
        const int64_t[::1] sizes,
        const uint8_t[:, ::1] senders,
        const int64_t[::1] times,
    ):
        """Add to `records`, and return each datagram's `Outcome`. A sender of zeros is unknown."""
        cdef Py_ssize_t i, count = starts.shape[0]
        cdef uint8_t[::1] outcomes = np.empty(count, np.uint8)
        cdef uint64_t[WIDTH] header
        if not count == sizes.shape[0] == senders.shape[0] == times.shape[0]:
            raise ValueError("the arrays differ in length")
        if senders.shape[1] != 16 or data.shape[0] >> 32:
            raise ValueError("an array has the wrong size")
        for i in range(count):
            if not (0 <= sizes[i] and 0 <= starts[i] <= data.shape[0] - sizes[i]):
                raise ValueError("a datagram is outside the buffer")
            memset(header, 0, sizeof(header))
            if not is_zero(&senders[i, 0], 16):
                put_address(header, Slot.EXPORTER, &senders[i, 0], 16)
            if times[i] != INT64_MIN:
                put(header, Slot.ARRIVED, times[i])
                if times[i] >= self.alarm:
                    self.expire(times[i])
            outcomes[i] = self.read_datagram(&data[0], starts[i], sizes[i], header)
        return np.asarray(outcomes)

    def read_held(
        self, Template template not None, origin, int64_t exported, int64_t uptime, bytes data
    ):
        """Read a set that was given to `hold`."""
        cdef uint64_t[WIDTH] header
        cdef uint64_t[2] address = origin[:2]
        memset(header, 0, sizeof(header))
        if address[0] or address[1]:
            put_address(header, Slot.EXPORTER, <uint8_t*>address, 16)
        put(header, Slot.VERSION, origin[2])
        put(header, Slot.DOMAIN, origin[3])
        put(header, Slot.EXPORTED, exported)
        if origin[2] == 9:
            put(header, Slot.UPTIME, uptime)
        self.read_data(template, data, len(data), header)

    cdef int read_datagram(
        self, const uint8_t* buffer, Py_ssize_t start, Py_ssize_t size, uint64_t* header
    ) except -1:
        cdef const uint8_t* data = buffer + start
        cdef Py_ssize_t others
        cdef uint16_t version = net16(data) if size >= 2 else 0
        if size >= 8 and net32(data) == 5 and net32(data + 4) <= 2:
            others = read_sflow(buffer, start, size, header, self.records)
            self.other_samples += max(others, 0)
            return Outcome.CUT if others < 0 else Outcome.READ
        put(header, Slot.VERSION, version)
        if version == 5:
            return self.read_v5(data, size, header)
        if version == 9 and size >= V9_HEADER:
            put(header, Slot.UPTIME, net32(data + 4))
            put(header, Slot.EXPORTED, net32(data + 8) * SECOND)
            put(header, Slot.DOMAIN, net32(data + 16))
            return self.read_sets(data + V9_HEADER, size - V9_HEADER, header)
        if version == 10 and size >= IPFIX_HEADER and IPFIX_HEADER <= net16(data + 2) <= size:
            put(header, Slot.EXPORTED, net32(data + 4) * SECOND)
            put(header, Slot.DOMAIN, net32(data + 12))
            return self.read_sets(data + IPFIX_HEADER, net16(data + 2) - IPFIX_HEADER, header)
        return Outcome.CUT if version in (9, 10) else Outcome.FOREIGN

    cdef int read_v5(self, const uint8_t* data, Py_ssize_t size, uint64_t* header) except -1:
        if size < V5_HEADER or size < V5_HEADER + net16(data + 2) * V5_RECORD:
            return Outcome.CUT
        put(header, Slot.UPTIME, net32(data + 4))
        put(header, Slot.EXPORTED, net32(data + 8) * SECOND + min(net32(data + 12), SECOND))
        put(header, Slot.DOMAIN, net16(data + 20))
        put(header, Slot.SAMPLING_RATE, net16(data + 22) & 0x3FFF)
        read_set(self.v5, data + V5_HEADER, net16(data + 2) * V5_RECORD, header, self.records)
        return Outcome.READ

    cdef int read_sets(self, const uint8_t* data, Py_ssize_t left, uint64_t* header) except -1:
        cdef Py_ssize_t size, first = self.records.count
        cdef uint32_t number
        cdef bint defined = False
        if not sets_are_whole(data, left):
            return Outcome.CUT
        origin = origin_of(header)
        while left >= 4 and net16(data + 2):
            number, size = net16(data), net16(data + 2)
            if number < FIRST_DATA_SET:
                self.define(origin, number, data[4:size])
                defined = True
            elif (template := self.templates.get((origin, number))) is not None:
                self.read_data(<Template?>template, data + 4, size - 4, header)
            else:
                self.hold(origin, number, times_of(header), data[4:size])
            data, left = data + size, left - size
        if defined:
            self.release(origin)
        # Only now, so that options apply to the flows before them in the same datagram.
        self.apply_options(origin, first, header)
        return Outcome.READ

    cdef int read_data(
        self, Template template, const uint8_t* data, Py_ssize_t size, const uint64_t* header
    ) except -1:
        if template.role == FLOWS:
            self.cut_sets += not read_set(template, data, size, header, self.records)
        elif template.role == OPTIONS:
            self.cut_sets += not read_set(template, data, size, header, self.options)
            self.announce(origin_of(header), self.options.take()[0])
        return 0

    cdef int apply_options(self, tuple origin, Py_ssize_t first, const uint64_t* header) except -1:
        cdef Py_ssize_t row
        cdef uint64_t* record
        cdef uint64_t booted = <uint64_t>self.fact(origin, BOOT_TIME, 0)
        cdef double rate, latest = self.fact(origin, LATEST_RATE, 0)
        for row in range(first, self.records.count):
            record = &self.records.rows[row, 0]
            if has(header, Slot.ARRIVED):  # a set that was held counts as arriving now
                put(record, Slot.ARRIVED, header[<int>Slot.ARRIVED])
            if booted and not has(record, Slot.BOOTED):
                put(record, Slot.BOOTED, booted)
            rate = latest
            if has(record, Slot.SAMPLER):
                rate = self.sampler_rate(origin, record[<int>Slot.SAMPLER])
            elif latest and has(record, Slot.INPUT):
                rate = self.fact(origin, INTERFACE_RATE, record[<int>Slot.INPUT]) or latest
            memcpy(&record[<int>Slot.ANNOUNCED_RATE], &rate, 8)
        return 0

    cdef double sampler_rate(self, tuple origin, uint64_t sampler) except -1:
        """Some routers describe their samplers in one domain, and use them in the others."""
        return (
            self.fact(origin, SAMPLER_RATE, sampler)
            or self.fact(origin[:3], SAMPLER_RATE, sampler)
            or self.fact(origin, GENERAL_RATE, 0)
        )

    cdef inline double fact(self, tuple origin, int fact, uint64_t number) except -1:
        return self.announced.get((origin, fact, number), 0.0) if self.announced else 0.0


cdef inline tuple origin_of(const uint64_t* header):
    cdef const uint64_t* address = &header[<int>Slot.EXPORTER]
    return address[0], address[1], header[<int>Slot.VERSION], header[<int>Slot.DOMAIN]


cdef inline tuple times_of(const uint64_t* header):
    cdef int64_t arrived = header[<int>Slot.ARRIVED] if has(header, Slot.ARRIVED) else INT64_MIN
    return arrived, header[<int>Slot.EXPORTED], header[<int>Slot.UPTIME]
