"""A hash table of conversations that has a cap, and lets its entries expire by event time.

Every entry is in one of a few queues, in the order of their last packets. A queue has one timeout,
so its head is always the next to expire, and the one to evict. The clock moves row by row, so
nothing depends on where batches split. A subclass gives the rest of the entry and `see`.

An entry that ends is copied to `reports`. `run`, `expire` and `flush` return False when that is
full, and go on from there when they are called again.
"""

import os

import numpy as np

cimport cython
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from streampipe._event_clock cimport within
from streampipe.operators.tracking._packet_clock cimport (
    FAR,
    NEAR,
    PacketClock,
    has_stepped_back,
    is_near,
    later,
)
from streampipe.sketches.keys._hashing cimport slot_hash


# Without the empty asm, GCC removes a function that does nothing but prefetch.
cdef extern from *:
    """
    #define fetch_soon(address) do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
    """
    void fetch_soon(const void*) noexcept nogil

cdef enum:
    MAX_REPORTS = 8192
    REPORTS_A_ROW = 4  # more than one packet can cause
    STRIDE = 6  # rows that take about as long as a read from memory
    CACHE_LINE = 64

# The secret decides only an entry's bucket, never the order of the results.
cdef uint64_t[2] SECRET
SECRET[0], SECRET[1] = memoryview(os.urandom(16)).cast("Q")


cdef class Table:
    def __init__(self, Py_ssize_t width, Py_ssize_t limit, queues, uint64_t max_jump):
        """`queues` has a timeout and a `Role` for each."""
        if width < <Py_ssize_t>sizeof(Entry) or not 0 < limit < 1 << 30 or len(queues) > MAX_QUEUES:
            raise ValueError("no table has this shape")
        self.width, self.limit, self.queues = width, limit, len(queues)
        self.clock, self.following = PacketClock(max_jump), INT64_MIN
        self.patience = FAR
        self.now, self.alarm, self.horizon, self.hold = INT64_MIN, INT64_MAX, INT64_MAX, INT64_MAX
        # The system supplies each page when it is first written to.
        memory = np.zeros((limit + MAX_QUEUES) * width + CACHE_LINE, np.uint8)
        self.entries = memory[-memory.ctypes.data % CACHE_LINE:]
        self.buckets = np.zeros(4 << int(limit - 1).bit_length(), np.uint32)
        self.reports = np.zeros(MAX_REPORTS * width, np.uint8)
        self.fresh = MAX_QUEUES
        for queue, (timeout, role) in enumerate(queues):
            self.timeouts[queue], self.roles[queue] = min(timeout, INT64_MAX), role
            at(self, queue).older = at(self, queue).newer = queue

    cdef bint see(self, Sighting* packet, Entry* entry) noexcept nogil:
        """Take a chosen row, whose `entry` may be NULL. True if the row was of use."""
        return False

    cdef uint8_t retire(self, uint32_t number, Entry* entry, Ending ending) noexcept nogil:
        """An entry has ended. If it expired, this may give a queue to remember it in."""
        return 0

    cdef Py_ssize_t look_ahead(self, Sighting* packets, Py_ssize_t* stop) noexcept nogil:
        """Give the next packets from `self.item`. `stop` gets the item after those looked at."""
        return self.sight_rows(packets, self.item, self.rows, stop)

    cdef Py_ssize_t filled(self, const Entry* entry) noexcept nogil:
        """How many of an entry's bytes its report needs."""
        return self.width

    def load(self, times, chosen, src, dst, src_port, dst_port, tag, tenant=None):
        """Take a batch for `run`. Rows that are not `chosen` only move the clock."""
        self.rows = self.items = self.item = self.observed = self.used = 0
        self.times, self.chosen, self.src, self.dst = times, chosen, src, dst
        self.src_port, self.dst_port, self.tag, self.tenant = src_port, dst_port, tag, tenant
        if not self.src.shape[1] == self.dst.shape[1] == 2:
            raise ValueError("an address is two words")
        self.expect((chosen, src, dst, src_port, dst_port, tag, tag if tenant is None else tenant))

    cdef int expect(self, tuple columns) except -1:
        """Allow `run` to read the loaded rows, if each of these columns has them all."""
        self.rows = self.items = 0
        for column in columns:
            if len(column) != len(self.times):
                raise ValueError("the columns differ in length")
        self.rows = self.items = len(self.times)
        return 0

    def run(self):
        cdef bint done
        with nogil:
            done = walk(self)
        return done

    def wait(self, int64_t silence, int64_t present):
        """Move the clock on by a silence. One that is not set starts no later than `present`."""
        if self.clock.time == INT64_MIN:
            if not self.size:
                return
            self.clock.time = present
            if self.clock.unconfirmed:
                self.clock.time = min(self.clock.last_jump, present)
            believe_newest(self, INT64_MIN)
        self.clock.time = later(self.clock.time, silence)

    def expire(self):
        return catch_up(self)

    def flush(self):
        while self.size and not is_full(self):
            self.end(self.oldest(), FLUSHED)
        return not self.size

    def take_reports(self):
        """The entries that have ended, as bytes that the next call overwrites."""
        count, self.report_count = self.report_count, 0
        return self.reports[:count * self.width]

    def dump(self):
        """Every entry, queue by queue from the oldest."""
        cdef uint8_t[::1] copies = np.empty(self.size * self.width, np.uint8)
        cdef Py_ssize_t offset = 0
        cdef uint32_t queue, number
        for queue in range(self.queues):
            number = at(self, queue).newer
            while number != queue:
                copy_out(self, &copies[offset], at(self, number))
                number, offset = at(self, number).newer, offset + self.width
        return bytes(copies)

    def refill(self, const uint8_t[::1] dumped):
        """Take back what `dump` gave. The links are made anew, so no bytes can do harm."""
        cdef Py_ssize_t i, count = dumped.shape[0] // self.width
        cdef Sighting packet
        cdef Entry saved
        cdef Entry* entry
        cdef bint crowded = self.size + count > self.limit  # the cap has been lowered
        if dumped.shape[0] % self.width:
            raise ValueError("an entry is cut short")
        memset(&packet, 0, sizeof(packet))
        for i in range(count):
            memcpy(&saved, &dumped[i * self.width], sizeof(Entry))
            packet.key, packet.hash = saved.key, hash_of(&saved.key)
            if saved.queue >= self.queues or saved.flipped > 1 or find(self, &packet):
                raise ValueError("an entry is impossible")
            if crowded and self.roles[saved.queue] == REMEMBERED:
                continue
            if self.size == self.limit:
                raise ValueError("the entries do not fit the table")
            entry = self.add(&packet)
            self.touch(&packet, saved.queue)
            entry.touched, entry.seen, entry.flipped = saved.touched, saved.seen, saved.flipped
            entry.any_tenant = saved.any_tenant
            self.has_any_tenant |= saved.any_tenant
            memcpy(
                entry + 1, &dumped[i * self.width] + sizeof(Entry), self.width - sizeof(Entry)
            )
        self.alarm = INT64_MIN

    @cython.final
    cdef Py_ssize_t sight_rows(
        self, Sighting* packets, Py_ssize_t row, Py_ssize_t end, Py_ssize_t* stop
    ) noexcept nogil:
        """Make the keys of chosen rows. `stop` gets the row after those that it looked at."""
        cdef Py_ssize_t i, count = 0
        while row < end and count < AHEAD:
            packets[count].row = row
            count += self.chosen[row] != 0
            row += 1
        stop[0] = row
        for i in range(count):
            sight(self, packets[i].row, &packets[i])
        return count

    @cython.final
    cdef Entry* look_up(self, Sighting* packet) noexcept nogil:
        """The entry for a packet whose key has been changed, or NULL."""
        packet.hash = hash_of(&packet.key)
        return entry_of(self, packet)

    @cython.final
    cdef Entry* entry_at(self, uint32_t number) noexcept nogil:
        return at(self, number)

    @cython.final
    cdef uint32_t oldest(self) noexcept nogil:
        """The entry that is missed least, or 0."""
        cdef uint32_t queue, head, best = 0
        for queue in range(self.queues):
            head = at(self, queue).newer
            if head != queue and (not best or is_missed_less(self, at(self, head), at(self, best))):
                best = head
        return best

    @cython.final
    cdef Entry* add(self, Sighting* packet) noexcept nogil:
        """A zeroed, open entry for a packet that has none."""
        cdef Entry* entry
        cdef uint32_t victim
        if self.size == self.limit:
            victim = self.oldest()
            self.evicted += self.roles[at(self, victim).queue] == WAITING
            self.end(victim, EVICTED)
        if self.vacant:
            packet.number, self.vacant = self.vacant, at(self, self.vacant).chained
        else:
            packet.number, self.fresh = self.fresh, self.fresh + 1
        entry = at(self, packet.number)
        memset(entry, 0, self.width)
        entry.key, entry.flipped, entry.seen = packet.key, packet.flipped, packet.time
        chain(self, packet.number, packet.hash)
        enqueue(self, packet.number, OPEN)
        self.size += 1
        if 4 * self.size > self.mask and self.mask < self.buckets.shape[0] - 1:
            use_more_buckets(self)
        return entry

    @cython.final
    cdef void touch(self, Sighting* packet, uint8_t queue) noexcept nogil:
        """Start the timeout of the packet's entry again."""
        cdef Entry* entry = at(self, packet.number)
        entry.seen = max(entry.seen, packet.time)
        dequeue(self, entry)
        enqueue(self, packet.number, queue)

    @cython.final
    cdef void report(self, Entry* entry, Ending ending) noexcept nogil:
        cdef Entry* copy = <Entry*>&self.reports[self.report_count * self.width]
        memcpy(copy, entry, self.filled(entry))
        if entry.flipped:
            memcpy(&copy.key.addresses[0], &entry.key.addresses[2], 16)
            memcpy(&copy.key.addresses[2], &entry.key.addresses[0], 16)
            copy.key.ports[0], copy.key.ports[1] = entry.key.ports[1], entry.key.ports[0]
        copy.ending = ending
        date_report(self, copy)
        self.report_count += 1

    @cython.final
    cdef void end(self, uint32_t number, Ending ending) noexcept nogil:
        """Report an entry if it has not been, and remove it unless it is to be remembered."""
        cdef Entry* entry = at(self, number)
        if self.roles[entry.queue] != REMEMBERED and not self.silent:
            self.report(entry, ending)
        cdef uint8_t queue = self.retire(number, entry, ending)
        dequeue(self, entry)
        if queue:
            enqueue(self, number, queue)
            return
        cdef uint32_t* link = bucket(self, hash_of(&entry.key))
        while link[0] != number:
            link = &at(self, link[0]).chained
        link[0] = entry.chained
        entry.chained, self.vacant = self.vacant, number
        self.size -= 1


cdef inline Entry* at(Table table, uint32_t number) noexcept nogil:
    return <Entry*>&table.entries[number * table.width]


cdef inline bint is_full(Table table) noexcept nogil:
    return table.report_count > MAX_REPORTS - REPORTS_A_ROW


cdef inline void copy_out(Table table, void* copy, const Entry* entry) noexcept nogil:
    memcpy(copy, entry, table.width)
    (<Entry*>copy).older = (<Entry*>copy).newer = (<Entry*>copy).chained = 0


cdef bint walk(Table table) noexcept nogil:
    cdef Sighting[AHEAD] packets
    cdef Py_ssize_t i, count, stop
    while table.item < table.items:
        count = table.look_ahead(packets, &stop)
        for i in range(count):
            packets[i].hash = hash_of(&packets[i].key)
        for i in range(count):
            prefetch(table, &packets[i], count - i)
            if not advance(table, packets[i].row + 1) or is_full(table):
                return False
            table.packet_time = packets[i].time
            table.used += table.see(&packets[i], entry_of(table, &packets[i]))
            table.item = packets[i].item + 1
        table.item = stop
    return advance(table, table.rows)


# Finding a row's entry

cdef inline uint32_t hash_of(const Key* key) noexcept nogil:
    cdef uint64_t rest = <uint64_t>key.tag << 32 | <uint32_t>key.ports[1] << 16 | key.ports[0]
    cdef uint64_t mixed = slot_hash(key.addresses[0], key.addresses[1], SECRET)
    mixed = slot_hash(mixed ^ key.addresses[2], key.addresses[3], SECRET)
    return <uint32_t>slot_hash(mixed ^ key.tenant, rest, SECRET)


cdef inline uint32_t* bucket(Table table, uint32_t hash) noexcept nogil:
    return &table.buckets[hash & table.mask]


cdef inline void chain(Table table, uint32_t number, uint32_t hash) noexcept nogil:
    at(table, number).chained = bucket(table, hash)[0]
    bucket(table, hash)[0] = number


cdef void use_more_buckets(Table table) noexcept nogil:
    """A table uses only as many as it needs, so that they stay in the cache."""
    cdef uint32_t queue, number
    memset(&table.buckets[0], 0, (<size_t>table.mask + 1) * 4)
    table.mask = 2 * table.mask + 1
    for queue in range(table.queues):
        number = at(table, queue).newer
        while number != queue:
            chain(table, number, hash_of(&at(table, number).key))
            number = at(table, number).newer


cdef inline uint32_t find(Table table, const Sighting* packet) noexcept nogil:
    cdef uint32_t number = bucket(table, packet.hash)[0]
    while number and memcmp(&at(table, number).key, &packet.key, sizeof(Key)):
        number = at(table, number).chained
    return number


cdef inline void sight(Table table, Py_ssize_t row, Sighting* packet) noexcept nogil:
    """Both directions get one key, which has the lesser end first."""
    cdef const uint64_t* src = &table.src[row, 0]
    cdef const uint64_t* dst = &table.dst[row, 0]
    cdef uint16_t src_port = table.src_port[row], dst_port = table.dst_port[row]
    cdef bint flipped = src[1] > dst[1]
    if src[1] == dst[1]:
        flipped = src[0] > dst[0] if src[0] != dst[0] else src_port > dst_port
    flipped &= not table.directed
    memcpy(&packet.key.addresses[2 * flipped], src, 16)
    memcpy(&packet.key.addresses[2 - 2 * flipped], dst, 16)
    packet.key.ports[flipped], packet.key.ports[1 - flipped] = src_port, dst_port
    packet.key.tag = table.tag[row]
    packet.key.tenant = 0 if table.tenant is None else table.tenant[row]
    packet.item, packet.time, packet.flipped = row, table.times[row], flipped


cdef inline void prefetch(Table table, const Sighting* packets, Py_ssize_t left) noexcept nogil:
    """Each of a bucket, its entry and that entry's neighbours is fetched before the next is."""
    cdef Entry* entry
    if left > 3 * STRIDE:
        fetch_soon(bucket(table, packets[3 * STRIDE].hash))
    if left > 2 * STRIDE:
        entry = at(table, bucket(table, packets[2 * STRIDE].hash)[0])
        fetch_soon(entry)
        fetch_soon(<uint8_t*>entry + CACHE_LINE)
        fetch_soon(<uint8_t*>entry + 2 * CACHE_LINE)
    if left > STRIDE:
        entry = at(table, bucket(table, packets[STRIDE].hash)[0])
        fetch_soon(at(table, entry.older))
        fetch_soon(at(table, entry.newer))


cdef inline Entry* entry_of(Table table, Sighting* packet) noexcept nogil:
    packet.number = find(table, packet)
    if not packet.number and table.has_any_tenant and packet.key.tenant:
        packet.number = find_in_any_tenant(table, packet[0])
    while packet.number and is_stale(table, at(table, packet.number), packet.time):
        table.end(packet.number, EXPIRED)
        packet.number = find(table, packet)
    return at(table, packet.number) if packet.number else NULL


cdef uint32_t find_in_any_tenant(Table table, Sighting packet) noexcept nogil:
    packet.key.tenant = 0
    packet.hash = hash_of(&packet.key)
    cdef uint32_t number = find(table, &packet)
    return number if number and at(table, number).any_tenant else 0


cdef inline bint is_stale(Table table, const Entry* entry, int64_t time) noexcept nogil:
    """By its own packets' times, which may be unconfirmed, or far behind the clock."""
    if time == INT64_MIN or entry.seen == INT64_MIN:
        return False
    cdef int64_t timeout = table.timeouts[entry.queue]
    if time >= entry.seen:
        return time >= later(entry.seen, timeout)
    cdef uint64_t patience = max(table.patience, <uint64_t>timeout)
    return not within(time, entry.seen, min(patience, table.clock.max_jump))


# The queues

cdef inline void enqueue(Table table, uint32_t number, uint32_t queue) noexcept nogil:
    cdef Entry* entry = at(table, number)
    cdef Entry* anchor = at(table, queue)
    entry.queue, entry.touched = queue, table.clock.time
    entry.older, entry.newer = anchor.older, queue
    at(table, anchor.older).newer = number
    anchor.older = number
    table.alarm = min(table.alarm, later(entry.touched, table.timeouts[queue]))


cdef inline void dequeue(Table table, const Entry* entry) noexcept nogil:
    at(table, entry.older).newer = entry.newer
    at(table, entry.newer).older = entry.older


cdef inline bint is_missed_less(Table table, const Entry* entry, const Entry* other) noexcept nogil:
    cdef uint8_t role = table.roles[entry.queue], other_role = table.roles[other.queue]
    return role < other_role or (role == other_role and entry.touched < other.touched)


cdef inline int64_t deadline(Table table, uint32_t queue) noexcept nogil:
    cdef uint32_t head = at(table, queue).newer
    return INT64_MAX if head == queue else later(at(table, head).touched, table.timeouts[queue])


# Time

cdef inline bint advance(Table table, Py_ssize_t stop) noexcept nogil:
    """Show the clock the rows before `stop`, and end the entries that expire on the way."""
    cdef int64_t time, following, until, before
    while True:
        until = min(table.clock.time, table.hold)
        if until < table.alarm:
            table.now = max(table.now, until)
        elif not catch_up(table):
            return False
        if table.observed >= stop:
            return True
        time, before = table.times[table.observed], table.clock.time
        table.observed += 1
        if is_near(table.clock, time):
            table.clock.time, table.clock.latest, table.clock.behind = max(before, time), time, 0
            continue
        following = table.times[table.observed] if table.observed < table.rows else table.following
        if table.clock.weigh(time, following, table.horizon):
            believe_newest(table, before)


cdef void believe_newest(Table table, int64_t before) noexcept nogil:
    """The clock has jumped from `before`. The entries of the unconfirmed packets jump too."""
    cdef uint32_t queue, number
    cdef int64_t time
    cdef Entry* entry
    for queue in range(table.queues):
        number, time = at(table, queue).older, table.clock.time
        while number != queue:
            entry = at(table, number)
            if before != INT64_MIN and entry.seen <= later(before, table.clock.max_jump):
                break
            if within(entry.seen, time, table.clock.max_jump):
                time = entry.seen  # never later than the next, so the queue stays in order
            entry.touched, number = time, entry.older
    table.alarm = INT64_MIN


cdef bint catch_up(Table table) noexcept nogil:
    """End the entries whose time is up, each at its own deadline."""
    cdef int64_t until = min(table.clock.time, table.hold)
    cdef uint32_t queue, other
    while True:
        queue, table.alarm = OPEN, deadline(table, OPEN)
        for other in range(1, table.queues):
            if deadline(table, other) < table.alarm:
                queue, table.alarm = other, deadline(table, other)
        table.now = max(table.now, min(table.alarm, until))
        if table.alarm > until or table.alarm == INT64_MAX:
            return True
        if is_full(table):
            return False
        table.end(at(table, queue).newer, EXPIRED)


cdef inline void date_report(Table table, Entry* report) noexcept nogil:
    """By the entry's own packets. Only a straggler's report moves, to keep the reports in order."""
    if report.seen == INT64_MIN:
        report.touched = table.now
        return
    cdef int64_t time = table.packet_time, expiry = later(report.seen, table.timeouts[report.queue])
    if report.ending == EVICTED or report.ending == FLUSHED:
        time = table.now if report.touched <= later(report.seen, NEAR) else table.clock.latest
        if report.ending == FLUSHED and time >= expiry:  # the clock has stepped back
            report.ending = EXPIRED
    time = expiry if report.ending == EXPIRED else min(max(time, report.seen), expiry)
    if time < table.now and within(time, table.now, FAR) and not has_stepped_back(table.clock):
        time = table.now
    report.touched = time
