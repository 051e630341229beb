"""The main job as one would write it with dpkt and DataSketches. Usage: FILE"""

import heapq
import json
import socket
import sys

import datasketches
import dpkt


class Window:
    def __init__(self, start):
        self.start, self.packets, self.bytes = start, 0, 0
        self.size = datasketches.kll_ints_sketch(200)
        self.talkers = datasketches.frequent_strings_sketch(11)
        self.hosts = datasketches.hll_sketch(14)

    def emit(self):
        error_type = datasketches.frequent_items_error_type.NO_FALSE_POSITIVES
        row = {
            "window_start": self.start,
            "packets": self.packets,
            "bytes": self.bytes,
            "size": self.size.get_quantiles([0.5, 0.9, 0.99], inclusive=True),
            "talkers": self.talkers.get_frequent_items(error_type)[:10],
            "hosts": self.hosts.get_estimate(),
        }
        print(json.dumps(row))


def in_order(packets, t):
    held = []
    for place, (ts, frame) in enumerate(packets):
        if len(held) < t:
            heapq.heappush(held, (ts, place, frame))
        else:
            yield heapq.heappushpop(held, (ts, place, frame))
    yield from sorted(held)


window = None
with open(sys.argv[1], "rb") as file:
    for ts, _, frame in in_order(dpkt.pcap.Reader(file), 1024):
        ip = dpkt.ethernet.Ethernet(frame).data
        if window is None or int(ts) != window.start:
            if window:
                window.emit()
            window = Window(int(ts))
        length, source = ip.len + 14, socket.inet_ntoa(ip.src)
        window.packets += 1
        window.bytes += length
        window.size.update(length)
        window.talkers.update(source, length)
        window.hosts.update(source)
window.emit()
