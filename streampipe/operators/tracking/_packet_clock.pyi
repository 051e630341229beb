from streampipe._event_clock import EventClock

LEAP: int

class PacketClock(EventClock):
    latest: int
    behind: int
    lag: int
