"""Reads the records of a data set by their template."""

import numpy as np

from libc.stdint cimport uint8_t, uint64_t

from streampipe.packets._wire cimport net16
from streampipe.packets.flow_export._records cimport Records, Slot, has, mix, put, put_address

cdef enum:
    WIDTH = <int>Slot.WIDTH
    VARIABLE = 0xFFFF  # as a field's size: each record gives it
    ALIGNMENT = 4


cdef class Template:
    """`steps` are each field's slot, or 0 to skip it, and its size. A record starts as `blank`.

    Where several fields have one slot, the first that is not zero is kept.
    """

    def __init__(self, Role role, list steps, list blank, definition):
        self.role, self.blank, self.definition = role, blank, definition
        for slot, size in steps:
            fits = size in (4, 16) if slot < Slot.VERSION else size <= 8 or slot >= Slot.FLOW_KEY
            if slot and not (fits and slot < WIDTH):
                raise ValueError("a field does not fit its slot")
        self.shortest = sum([1 if size == VARIABLE else size for _, size in steps])
        if self.shortest <= 0:
            raise ValueError("its records have no length")
        self.steps = np.array(steps, np.uint16)

    cdef bint read_set(
        self, const uint8_t* data, Py_ssize_t left, const uint64_t* header, Records records
    ) except -1:
        """False if its last record is cut short."""
        cdef uint64_t[WIDTH] start
        cdef Py_ssize_t i, size, before
        for i in range(WIDTH):
            start[i] = header[i] | self.blank[i]
        while left >= self.shortest:
            before = records.count
            size = self.read_record(data, left, records.append(start), records)
            if not size:
                records.count = before
                return False
            data, left = data + size, left - size
        # Some exporters leave old bytes in the padding that aligns a set.
        return left < ALIGNMENT or is_zero(data, left)

    cdef Py_ssize_t read_record(
        self, const uint8_t* data, Py_ssize_t left, uint64_t* record, Records records
    ) except -1:
        """Returns the bytes that it took, or 0 if it runs past the end."""
        cdef Py_ssize_t step, i, size, at = 0
        cdef uint64_t value
        cdef Slot slot
        for step in range(self.steps.shape[0]):
            slot, size = <Slot>self.steps[step, 0], self.steps[step, 1]
            if size == VARIABLE:
                if at == left or (data[at] == 255 and at + 3 > left):
                    return 0
                if data[at] == 255:
                    size, at = net16(data + at + 1), at + 3
                else:
                    size, at = data[at], at + 1
            if at + size > left:
                return 0
            if slot < Slot.VERSION:
                if slot and takes_address(record, slot, data + at, size):
                    put_address(record, slot, data + at, size)
            elif slot < Slot.FLOW_KEY:
                value = 0
                for i in range(at, at + size):
                    value = value << 8 | data[i]
                put(record, slot, record[<int>slot] or value)
            elif slot == Slot.FLOW_KEY:
                for i in range(at, at + size):
                    put(record, slot, mix(record[<int>slot], data[i]))
            elif size and not has(record, Slot.FRAME):
                records.keep_frame(record, data + at, size)
            at += size
        return at


cdef inline bint takes_address(
    const uint64_t* record, Slot slot, const uint8_t* address, Py_ssize_t size
) noexcept:
    """A template with both IPv4 and IPv6 addresses leaves one kind as zeros."""
    cdef const uint64_t* words = &record[<int>slot]
    if not has(record, slot):
        return True
    return not words[0] and words[1] in (0, 0xFFFF0000U) and not is_zero(address, size)
