"""What options records have announced, and which announcement applies to each flow record.

An origin is the two words of an exporter's address, its version, its domain and, if it is known,
its source port. A scope is an origin, or the device: all the domains of an origin's exporter.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from streampipe.packets.flow_export._records cimport Records, Slot, has, put


cpdef tuple device_of(tuple origin):
    return origin[:3] if len(origin) == 4 else (*origin[:3], -1, origin[4])


cdef inline bint states_a_rate(const uint64_t* record) noexcept:
    return record[<int>Slot.SAMPLING_RATE] or record[<int>Slot.SELECTED]


cdef class Announcements:
    """`facts` are positive numbers by scope, `Fact`, and the number of what it is about or 0."""

    def __init__(self):
        self.facts = {}

    def expect(self, int fact):
        """Call this for each kind of fact that is stored. The other kinds are not looked for."""
        if not 0 <= fact <= OPTIONS_PORT:
            raise ValueError("a fact is of no known kind")
        self.kinds |= 1ULL << fact

    cdef int apply(self, tuple origin, Records records, Py_ssize_t first) except -1:
        """Give the records from `first` on their rate and their exporter's boot time."""
        cdef int port
        if not self.kinds & ~(1ULL << SENDS_FLOWS):
            return 0
        if self.apply_from(origin, True, records, first) and len(origin) > 4:
            # Some routers send their options from one port and their flows from another.
            if port := <int>min(self.fact(origin[:3], OPTIONS_PORT, 0), 0xFFFF):
                self.apply_from((*origin[:4], port), False, records, first)
            self.apply_from(origin[:4], True, records, first)
        return 0

    cdef int apply_from(self, tuple origin, bint own, Records records, Py_ssize_t first) except -1:
        """Returns whether a record is left with no rate."""
        cdef tuple device = device_of(origin)
        cdef double booted = self.fact(origin, BOOT_TIME, 0) or self.fact(device, BOOT_TIME, 0)
        cdef double general = self.fact(origin, GENERAL_RATE, 0)
        cdef double rate, latest = self.fact(origin, LATEST_RATE, 0)
        cdef bint lacking = False
        cdef uint64_t* record
        cdef Py_ssize_t row
        general = general or self.fact(device, GENERAL_RATE, 0)
        for row in range(first, records.count):
            record = &records.rows[row, 0]
            if booted and not has(record, Slot.BOOTED):
                put(record, Slot.BOOTED, <uint64_t>booted)
            if record[<int>Slot.RATE] or states_a_rate(record):
                continue
            if rate := self.scoped_rate(origin, device, record) or general:
                self.assumed += not own
            elif latest and not has(record, Slot.SAMPLER):
                rate = latest
                self.assumed += 1
            else:
                lacking = True
            memcpy(&record[<int>Slot.RATE], &rate, 8)
        return lacking

    cdef double scoped_rate(self, tuple origin, tuple device, const uint64_t* record) except -1:
        """The rate of the narrowest scope that the record is in, or 0."""
        cdef double rate = 0
        if has(record, Slot.SEQUENCE):
            rate = self.sequence_rate(origin, device, record[<int>Slot.SEQUENCE])
        if not rate and has(record, Slot.SAMPLER):
            rate = self.sampler_rate(origin, device, record[<int>Slot.SAMPLER])
        return (
            rate
            or self.about(origin, TEMPLATE_RATE, record, Slot.TEMPLATE)
            or self.interface_rate(origin, record)
            or self.about(origin, POINT_RATE, record, Slot.POINT)
            or self.about(origin, METER_RATE, record, Slot.METER)
            or self.about(origin, LINE_CARD_RATE, record, Slot.LINE_CARD)
        )

    cdef double interface_rate(self, tuple origin, const uint64_t* record) except -1:
        """A flow was sampled at its input interface, unless it says that it was on its way out."""
        cdef Slot side = Slot.OUTPUT if record[<int>Slot.DIRECTION] == 1 else Slot.INPUT
        return (
            self.about(origin, INTERFACE_RATE, record, side)
            or self.about(origin, EGRESS_RATE, record, Slot.OUTPUT)
        )

    cdef double sequence_rate(self, tuple origin, tuple device, uint64_t sequence) except -1:
        """Each selector samples what the one before it chose (RFC 5476). A filter has no rate."""
        cdef double selector, rate, product = self.fact(origin, SEQUENCE_RATE, sequence)
        cdef int place
        if not product:
            for place in range(<int>FIRST_SELECTOR, <int>THIRD_SELECTOR + 1):
                if (selector := self.fact(origin, place, sequence)) >= 1:
                    rate = self.sampler_rate(origin, device, <uint64_t>selector - 1)
                    product = rate * product or rate or product
        return product

    cdef double sampler_rate(self, tuple origin, tuple device, uint64_t sampler) except -1:
        """Some routers describe their samplers in one domain, and use them in the others."""
        return self.fact(origin, SAMPLER_RATE, sampler) or self.fact(device, SAMPLER_RATE, sampler)

    cdef double about(self, tuple scope, Fact fact, const uint64_t* record, Slot slot) except -1:
        return self.fact(scope, fact, record[<int>slot]) if has(record, slot) else 0

    cdef double fact(self, tuple scope, int fact, uint64_t number) except -1:
        return self.facts.get((scope, fact, number), 0.0) if self.kinds >> fact & 1 else 0.0
