from typing import Any

from numpy.typing import NDArray

from streampipe.packets.flow_export._announcements import Announcements
from streampipe.packets.flow_export._records import Records
from streampipe.packets.flow_export._template import Template
from streampipe.packets.flow_export._totals import Totals

class Reader:
    records: Records
    announcements: Announcements
    totals: Totals
    templates: dict[tuple[tuple[int, ...], int], Template]
    expiries: dict[tuple[tuple[int, ...], int], int]
    alarm: int
    arrived: int
    cut_sets: int
    other_samples: int
    other_records: int
    options_records: int
    def __init__(self, v5: Template, totals: Totals) -> None: ...
    def read_all(
        self,
        data: memoryview,
        starts: NDArray[Any],
        sizes: NDArray[Any],
        senders: NDArray[Any],
        ports: NDArray[Any],
        times: NDArray[Any],
    ) -> NDArray[Any]: ...
    def read_held(
        self,
        template: Template,
        origin: tuple[int, ...],
        number: int,
        exported: int,
        uptime: int,
        data: bytes,
    ) -> None: ...
    def find(self, origin: tuple[int, ...], number: int) -> Template | None: ...
