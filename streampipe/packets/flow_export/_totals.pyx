"""Turns running totals into what each record adds, so that a sum of rows counts a byte once.

Two kinds of record repeat counts. One has total counters, such as octetTotalCount. The other is a
Cisco firewall's teardown event, which gives the whole of what its update events gave in parts.
"""

from collections import OrderedDict

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from streampipe.packets.flow_export._records cimport Slot, Trait, has, mix

cdef enum:
    COUNTERS = 4  # the slots from PACKETS on

cdef enum:  # firewallEvent
    CREATED = 1
    DELETED = 2

cdef enum:  # flowEndReason
    ACTIVE_TIMEOUT = 2

cdef uint64_t WRAP = 1ULL << 32
# A record that was exported longer ago than this is not late: its exporter's clock was set back.
cdef uint64_t LONGEST_DELAY = 60_000_000_000

# What has been counted of a flow, and the times of its latest record as the exporter wrote them.
cdef struct Flow:
    uint64_t[COUNTERS] counts
    uint64_t start, end, exported


cdef class Totals:
    """Remembers up to `limit` flows, by a 64-bit hash of what identifies them."""

    def __init__(self, Py_ssize_t limit):
        self.flows, self.limit = OrderedDict(), limit

    def __len__(self):
        return len(self.flows)

    def save(self):
        return np.fromiter(self.flows, np.uint64), b"".join(self.flows.values())

    def restore(self, keys, bytes flows not None):
        cdef Py_ssize_t i, size = sizeof(Flow)
        if len(flows) != len(keys) * size:
            raise ValueError("the flows' totals have the wrong size")
        for i, key in enumerate(keys.tolist()):
            self.remember(int(key), flows[i * size:(i + 1) * size])

    cdef int to_deltas(self, uint64_t* record, uint64_t port) except -1:
        cdef Flow flow
        cdef uint64_t reason = record[<int>Slot.END_REASON], event = record[<int>Slot.EVENT]
        cdef object key = key_of(record, port)
        cdef bytes known = self.flows.pop(key, None)
        if known is not None:
            memcpy(&flow, <const char*>known, sizeof(Flow))
        if known is None or event == CREATED or starts_anew(&flow, record):
            memset(&flow, 0, sizeof(Flow))
        if record[<int>Slot.TRAITS] & Trait.FIREWALL:
            follow_events(&flow, record)
        elif not subtract_totals(&flow, record):
            self.stale += 1
            return self.remember(key, known)
        if event == DELETED or (reason and reason != ACTIVE_TIMEOUT):
            return 0
        flow.start, flow.end = record[<int>Slot.START], record[<int>Slot.END]
        flow.exported = record[<int>Slot.EXPORTED]
        if flow.counts[0] | flow.counts[1] | flow.counts[2] | flow.counts[3]:
            self.remember(key, (<char*>&flow)[:sizeof(Flow)])
        return 0

    cdef int remember(self, key, bytes flow) except -1:
        self.flows[key] = flow
        if len(self.flows) > self.limit:
            self.flows.popitem(False)
            self.evicted += 1
        return 0


cdef uint64_t key_of(const uint64_t* record, uint64_t port) noexcept:
    cdef uint64_t key = mix(port, record[<int>Slot.FLOW_KEY])
    cdef int slot
    for slot in range(<int>Slot.EXPORTER, <int>Slot.NEXT_HOP):  # and the flow's two addresses
        key = mix(key, record[slot])
    for slot in range(<int>Slot.PROTO, <int>Slot.DST_PORT + 1):
        key = mix(key, record[slot])
    key = mix(mix(key, record[<int>Slot.VERSION]), record[<int>Slot.DOMAIN])
    if record[<int>Slot.TRAITS] & (Trait.FLOW_ID | Trait.FIREWALL):
        return key
    key = mix(mix(key, record[<int>Slot.INPUT]), record[<int>Slot.DIRECTION])
    key = mix(mix(key, record[<int>Slot.VLAN]), record[<int>Slot.TOS])
    return mix(key, record[<int>Slot.POINT])


cdef inline bint has_start(const uint64_t* record) noexcept:
    return has(record, Slot.START) and not record[<int>Slot.TRAITS] & Trait.RELATIVE_TIMES


cdef bint starts_anew(const Flow* flow, const uint64_t* record) noexcept:
    """A start that an exporter works out from its uptime may move a little within one flow."""
    cdef uint64_t start = record[<int>Slot.START]
    cdef uint64_t moved = max(start, flow.start) - min(start, flow.start)
    if record[<int>Slot.TRAITS] & Trait.FIREWALL or not has_start(record):
        return False
    if not (moved and flow.start):
        return False
    return flow.end <= flow.start or moved >= (flow.end - flow.start) // 2


cdef void follow_events(Flow* flow, uint64_t* record) noexcept:
    """A teardown that counts less than its updates did is not their total, and is left alone."""
    cdef uint64_t* counts = &record[<int>Slot.PACKETS]
    cdef bint is_total = record[<int>Slot.EVENT] == DELETED
    cdef int i
    for i in range(COUNTERS):
        if has(record, <Slot>(Slot.PACKETS + i)) and counts[i] < flow.counts[i]:
            is_total = False
    for i in range(COUNTERS):
        if is_total:
            counts[i] -= min(counts[i], flow.counts[i])
        else:
            flow.counts[i] += counts[i]


cdef bint subtract_totals(Flow* flow, uint64_t* record) noexcept:
    """False if a later record has overtaken this one, which then adds nothing."""
    cdef uint64_t* counts = &record[<int>Slot.PACKETS]
    cdef uint64_t total, traits = record[<int>Slot.TRAITS]
    cdef bint wraps, fell = False, stale
    cdef int i
    for i in range(COUNTERS):
        if traits & Trait.TOTAL << i and counts[i] < flow.counts[i]:
            wraps = traits & Trait.NARROW << i and WRAP // 2 < flow.counts[i] - counts[i] < WRAP
            fell |= not wraps
    stale = fell and is_overtaken(flow, record)
    for i in range(COUNTERS):
        if traits & Trait.TOTAL << i:
            total = counts[i]
            if stale:
                counts[i] = 0
            elif not fell:  # if one fell, they have all begun again from zero
                counts[i] += (WRAP if total < flow.counts[i] else 0) - flow.counts[i]
            flow.counts[i] = total
    return not stale


cdef bint is_overtaken(const Flow* flow, const uint64_t* record) noexcept:
    cdef uint64_t exported = record[<int>Slot.EXPORTED]
    if exported == flow.exported:
        return has_start(record) and record[<int>Slot.END] <= flow.end
    return exported < flow.exported <= exported + LONGEST_DELAY
