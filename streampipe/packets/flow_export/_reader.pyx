"""Reads NetFlow v5, v9 (RFC 3954) and IPFIX (RFC 7011), and hands sFlow on.

Flow records are decoded here. What is rare goes to a subclass in Python: templates, options, and
data whose template has not come.
"""

import numpy as np

from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from streampipe.packets._wire cimport net16, net32
from streampipe.packets.flow_export._announcements cimport Announcements
from streampipe.packets.flow_export._records cimport (
    Outcome,
    Records,
    Slot,
    Trait,
    put,
    put_address,
)
from streampipe.packets.flow_export._sflow cimport read_sflow
from streampipe.packets.flow_export._template cimport Role, Template, is_zero
from streampipe.packets.flow_export._totals cimport Totals

cdef enum:
    WIDTH = <int>Slot.WIDTH
    FIRST_DATA_SET = 256
    V5_HEADER = 24
    V5_RECORD = 48
    V9_HEADER = 20
    IPFIX_HEADER = 16

cdef uint64_t SECOND = 1_000_000_000


cdef bint sets_are_whole(const uint8_t* data, Py_ssize_t left) noexcept:
    while left >= 4 and 4 <= net16(data + 2) <= left:
        data, left = data + net16(data + 2), left - net16(data + 2)
    return is_zero(data, left)


cdef class Reader:
    """An origin is the two words of an address, a version, a domain and, if known, a port."""

    cdef readonly Records records
    cdef readonly Announcements announcements
    cdef readonly Totals totals
    # By origin and id: the templates, and when those with a lifetime expire.
    cdef readonly dict templates, expiries
    # `expire` is called before a datagram that arrived at this time or later.
    cdef public int64_t alarm
    # When the datagram that is being read arrived, or INT64_MIN.
    cdef readonly int64_t arrived
    cdef public Py_ssize_t cut_sets, other_samples, other_records, options_records
    cdef Template v5
    cdef Records aside  # for records that are not flows
    cdef uint16_t port

    def __init__(self, Template v5 not None, Totals totals not None):
        self.v5, self.templates, self.expiries, self.alarm = v5, {}, {}, INT64_MAX
        self.records, self.aside = Records(), Records()
        self.announcements, self.totals = Announcements(), totals

    def read_all(
        self,
        const uint8_t[::1] data,
        const int64_t[::1] starts,
        const int64_t[::1] sizes,
        const uint8_t[:, ::1] senders,
        const uint16_t[::1] ports,
        const int64_t[::1] times,
    ):
        """Add to `records`, and return each datagram's `Outcome`. Zeros are an unknown sender."""
        cdef Py_ssize_t i, count = starts.shape[0]
        cdef uint8_t[::1] outcomes = np.empty(count, np.uint8)
        cdef uint64_t[WIDTH] header
        if not count == sizes.shape[0] == senders.shape[0] == ports.shape[0] == times.shape[0]:
            raise ValueError("the arrays differ in length")
        if senders.shape[1] != 16 or data.shape[0] >> 32:
            raise ValueError("an array has the wrong size")
        for i in range(count):
            if not (0 <= sizes[i] and 0 <= starts[i] <= data.shape[0] - sizes[i]):
                raise ValueError("a datagram is outside the buffer")
            memset(header, 0, sizeof(header))
            if not is_zero(&senders[i, 0], 16):
                put_address(header, Slot.EXPORTER, &senders[i, 0], 16)
            self.arrived, self.port = times[i], ports[i]
            if times[i] != INT64_MIN:
                put(header, Slot.ARRIVED, times[i])
                if times[i] >= self.alarm:
                    self.expire(times[i])
            outcomes[i] = self.read_datagram(&data[0] + starts[i], sizes[i], header)
        return np.asarray(outcomes)

    def read_held(
        self,
        Template template not None,
        tuple origin not None,
        uint64_t number,
        int64_t exported,
        int64_t uptime,
        bytes data not None,
    ):
        """Read a set that was given to `hold`. It counts as arriving now."""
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
        if self.arrived != INT64_MIN:
            put(header, Slot.ARRIVED, self.arrived)
        put(header, Slot.TEMPLATE, number)
        self.read_data(origin, template, data, len(data), header)

    cdef int read_datagram(self, const uint8_t* data, Py_ssize_t size, uint64_t* header) except -1:
        cdef Py_ssize_t others
        cdef uint16_t version = net16(data) if size >= 2 else 0
        if size >= 8 and net32(data) == 5 and net32(data + 4) <= 2:
            others = read_sflow(data, size, header, self.records)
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
        self.v5.read_set(data + V5_HEADER, net16(data + 2) * V5_RECORD, header, self.records)
        return Outcome.READ

    cdef int read_sets(self, const uint8_t* data, Py_ssize_t left, uint64_t* header) except -1:
        cdef Py_ssize_t size, released, first = self.records.count
        cdef uint32_t number
        cdef bint defined = False
        if not sets_are_whole(data, left):
            return Outcome.CUT
        origin = self.origin_of(header)
        while left >= 4 and net16(data + 2):
            number, size = net16(data), net16(data + 2)
            if number < FIRST_DATA_SET:
                self.define(origin, number, data[4:size])
                defined = True
            elif (template := self.find(origin, number)) is not None:
                put(header, Slot.TEMPLATE, number)
                self.read_data(origin, template, data + 4, size - 4, header)
            else:
                times = header[<int>Slot.EXPORTED], header[<int>Slot.UPTIME]
                self.hold(origin, number, *times, data[4:size])
            data, left = data + size, left - size
        released = self.records.count
        if defined:
            self.release(origin)
        # The sets that were held are the older ones.
        self.count_once(released, self.records.count)
        self.count_once(first, released)
        # Only now, so that options apply to the flows before them in the same datagram.
        self.announcements.apply(origin, self.records, first)
        return Outcome.READ

    cpdef Template find(self, tuple origin, number):
        """A template that was stored with no port serves every port of its address."""
        key = origin, number
        template = self.templates.get(key)
        if template is None:
            key = origin[:4], number
            template = self.templates.get(key)
        if self.expiries and key in self.expiries and self.expiries[key] <= self.arrived:
            self.retire(key)
            return None
        return template

    cdef int read_data(
        self,
        tuple origin,
        Template template,
        const uint8_t* data,
        Py_ssize_t size,
        const uint64_t* header,
    ) except -1:
        if template.role == Role.FLOWS:
            self.cut_sets += not template.read_set(data, size, header, self.records)
            return 0
        self.cut_sets += not template.read_set(data, size, header, self.aside)
        if template.role == Role.OTHER_DATA:
            self.other_records += self.aside.count
        else:
            self.options_records += self.aside.count
        records = self.aside.take()[0]
        if template.role == Role.OPTIONS:
            self.announce(origin, records)
        return 0

    cdef int count_once(self, Py_ssize_t first, Py_ssize_t end) except -1:
        cdef Py_ssize_t row
        for row in range(first, end):
            if self.records.rows[row, <int>Slot.TRAITS] & Trait.REPEATS_COUNTS:
                self.totals.to_deltas(&self.records.rows[row, 0], self.port)
        return 0

    cdef tuple origin_of(self, const uint64_t* header):
        cdef const uint64_t* address = &header[<int>Slot.EXPORTER]
        cdef uint64_t version = header[<int>Slot.VERSION], domain = header[<int>Slot.DOMAIN]
        if self.port:
            return address[0], address[1], version, domain, self.port
        return address[0], address[1], version, domain
