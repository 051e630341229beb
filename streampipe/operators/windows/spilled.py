"""A pane in a spill. A large one goes there and comes back in parts, with pauses between them."""

from collections.abc import Iterator
from typing import TypeAlias

from streampipe.component import State
from streampipe.component.spill import Extent
from streampipe.component.state import pack, unpack
from streampipe.operators.windows.background import PAUSE, Steps, Task
from streampipe.operators.windows.pane import Pane
from streampipe.operators.windows.plan import Plan

SpilledPane: TypeAlias = tuple[list[Extent], list[Extent]]
"""Where the pieces of its packed state are, and where its waiting rows are."""

_PIECE_BYTES = 2 << 20
_PIECE_ROWS = 1 << 15
_ENTRY_BYTES = 8


def write_pane(plan: Plan, pane: Pane) -> Steps[SpilledPane]:
    def packed() -> tuple[bytes, list[State]]:
        state = pane.save()
        pieces = list(_in_pieces(state["waiting"]))
        return pack(state | {"waiting": pieces.pop()}), pieces

    spill, (head, pieces) = plan.context.spill, (yield from pane.in_background(packed))
    spilled: SpilledPane = [], []
    for start in range(0, len(head), _PIECE_BYTES):
        yield from [PAUSE] * (start > 0)
        spilled[0].append(spill.append(head[start : start + _PIECE_BYTES]))
    for piece in pieces:
        yield PAUSE
        spilled[1].append(spill.append(pack(piece)))
    return spilled


def read_pane(plan: Plan, spilled: SpilledPane) -> Steps[Pane]:
    spill, head, waiting = plan.context.spill, list[bytes](), []
    for extent in spilled[0]:
        yield from [PAUSE] * bool(head)
        head.append(spill.read(extent))
    for extent in spilled[1]:
        yield PAUSE
        waiting += unpack(spill.read(extent), writable=False)

    def restored() -> Pane:
        state = unpack(b"".join(head))
        return Pane.restored(plan, state | {"waiting": waiting + state["waiting"]})

    return (yield from Task(restored, plan.is_long(size_of(spilled) // _ENTRY_BYTES)).steps())


def size_of(spilled: SpilledPane) -> int:
    return sum(size for extents in spilled for _, size in extents)


def restored_extents(saved: State) -> SpilledPane:
    head, waiting = ([(int(offset), int(size)) for offset, size in each] for each in saved)
    return head, waiting


def _in_pieces(waiting: list[State]) -> Iterator[list[State]]:
    """The last piece is short, and may be empty."""
    piece, rows = [], 0
    for batch, numbers in waiting:
        piece.append((batch, numbers))
        rows += len(batch)
        if rows >= _PIECE_ROWS:
            yield piece
            piece, rows = [], 0
    yield piece
