"""The pages that `top` shows over its table: the help, and a query."""

from typing import ClassVar

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.screen import ModalScreen
from textual.widgets import Static

_KEYS = {
    "1 to 6, Tab": "choose a view (Shift-Tab goes back)",
    "arrows, j k": "choose a row, or scroll sideways; also PgUp and PgDn",
    "Enter": "narrow to the row's traffic, in every view",
    "/": "type a filter, such as: dst_port == 443 and src in 10.0.0.0/8",
    "Esc": "undo the last Enter or filter",
    "s or >, <": "sort by the next column, or the one before",
    "r": "reverse the order",
    "a": "switch between the last 10 s and all of the input",
    "Space, p": "pause the screen, which can still be explored",
    "c": "show the streampipe query that gives this table",
    "?, h": "show this help",
    "q, Ctrl-C": "quit, and leave the totals in the terminal",
}
_LEGEND = """
[lower..upper] are error bounds. A figure with none is exact as shown.
The lines above the views cover all traffic, whatever the filter.
In tcp, a high rtt points to the network, resent to loss, a slow reply to
the server, and zero_win to a receiver that does not keep up.
"""


class Note(ModalScreen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,enter,q,c,h,question_mark", "dismiss")]

    def __init__(self, text: Text) -> None:
        super().__init__()
        self.text = text

    def compose(self) -> ComposeResult:
        yield VerticalScroll(Static(Text.assemble(self.text, ("\nEsc goes back", "dim"))))


def help_note() -> Note:
    lines = (Text.assemble((f"{key:<13}", "bold cyan"), f"{does}\n") for key, does in _KEYS.items())
    return Note(Text.assemble(*lines, _LEGEND))


def command_note(command: str) -> Note:
    intro = "This gives the same table. It is printed again when you quit, for copying.\n\n"
    return Note(Text.assemble(intro, (command, "bold"), "\n"))
