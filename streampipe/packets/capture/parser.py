"""Capture files of either kind, told apart by content."""

from dataclasses import asdict

from streampipe.batch import Batch
from streampipe.component import Context, State
from streampipe.component.parser import Parser
from streampipe.errors import InputError
from streampipe.packets.capture.pcap import PCAP_MAGICS, PcapFraming
from streampipe.packets.capture.pcapng import PCAPNG_MAGIC, PcapngFraming
from streampipe.packets.decoder import PacketDecoder
from streampipe.packets.frames import Frames

# Large enough that Python's cost for each batch is small, and small enough to stay in cache.
MAX_BATCH = 1 << 16


def is_capture(first_bytes: bytes) -> bool:
    return first_bytes[:4] in PCAP_MAGICS or first_bytes[:4] == PCAPNG_MAGIC


class CaptureParser(Parser):
    """Turns the bytes of one pcap or pcapng file into packet rows."""

    def __init__(self, context: Context, origin: str, decoder: PacketDecoder | None = None) -> None:
        super().__init__(context, origin)
        self._decoder = decoder or PacketDecoder(context)
        self._framing: PcapFraming | PcapngFraming | None = None
        self._offset = 0
        self._cut = b""  # the start of a last record, for a run that resumes when it has grown

    def parse(self, data: memoryview, final: bool) -> tuple[Batch, int]:
        if self._cut and len(data):
            cut, self._cut = self._cut, b""
            batch, taken = self.parse(memoryview(cut + data), final)
            self._cut = self._cut if taken else cut
            return batch, max(taken - len(cut), 0)
        if self._framing is None:
            if len(data) < 4 and not final:
                return Batch(), 0
            self._framing = self._recognise(bytes(data[:4]))
        frames = Frames.empty(min(len(data) // 16 + 1, MAX_BATCH))
        try:
            count, taken = self._framing.walk(data, frames)
        except InputError as error:
            where = f"{self.origin}: the capture is damaged at byte {self._offset:,}"
            raise InputError(f"{where}: {error}") from None
        if final and not taken and len(data):
            self._cut = bytes(data)
            return Batch(), self._skip_cut_record(len(data))
        self._offset += taken
        if not count:
            return Batch(), taken
        return self._decoder.decode(data, frames.head(count), self.tally), taken

    def save(self) -> State:
        framing = self._framing
        pcapng = isinstance(framing, PcapngFraming)
        return framing and [self._offset, pcapng, asdict(framing), self._cut]

    def restore(self, state: State) -> None:
        if state:
            self._offset, pcapng, framing, *cut = state
            self._cut = b"".join(cut)
            self._framing = (PcapngFraming if pcapng else PcapFraming)(**framing)

    def _recognise(self, magic: bytes) -> PcapFraming | PcapngFraming:
        if not is_capture(magic):
            reason = f"it starts with {magic!r}" if magic else "it is empty"
            raise InputError(f"{self.origin} is not a pcap or pcapng capture: {reason}")
        return PcapngFraming() if magic == PCAPNG_MAGIC else PcapFraming()

    def _skip_cut_record(self, size: int) -> int:
        if not self._offset:
            raise InputError(f"{self.origin} is not a whole capture: it ends inside its header")
        self.tally.drop("truncated")
        self.context.warn(
            f"{self.origin} ends {size:,} bytes into the record at offset {self._offset}. "
            "Every whole packet before it is counted.",
            topic="truncated",
        )
        return size
