"""The full screen of `top`: its keys, and what they change."""

import asyncio
import logging
import time
from collections import deque
from dataclasses import replace
from typing import ClassVar

from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.driver import Driver
from textual.widgets import Input, Static

from streampipe.cli.terminal import frame
from streampipe.cli.terminal.explorer import Explorer
from streampipe.cli.terminal.notes import Note, command_note, help_note
from streampipe.cli.terminal.question import Question
from streampipe.cli.terminal.table import AnswerTable, key_text
from streampipe.cli.terminal.views import VIEWS, Condition
from streampipe.errors import ConfigError, StreampipeError, printable

_REDRAW_SECONDS = 0.5
_REST = 9  # times as long as an answer took, so that a busy link keeps nine tenths of the time
_HINTS = "Enter narrow  / filter  Esc undo  s sort  p pause  c query  ? help  q quit"


class TopApp(App[None]):
    ENABLE_COMMAND_PALETTE = False
    AUTO_FOCUS = "AnswerTable, VerticalScroll"
    CSS = """
    Screen { overflow: hidden; }
    .lines { text-wrap: nowrap; text-overflow: clip; }
    AnswerTable { height: 1fr; scrollbar-size: 0 0; }
    AnswerTable > .datatable--header { background: ansi_default; color: ansi_cyan; }
    AnswerTable > .datatable--cursor { background: ansi_blue; color: ansi_bright_white; }
    Input { display: none; }
    Note { background: ansi_default; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        *(Binding(str(index + 1), f"view({index})") for index in range(len(VIEWS))),
        Binding("tab", "next_view(1)", priority=True),
        Binding("shift+tab", "next_view(-1)", priority=True),
        Binding("j", "move(1)"),
        Binding("k", "move(-1)"),
        Binding("s,greater_than_sign", "sort(1)"),
        Binding("less_than_sign", "sort(-1)"),
        Binding("r", "reverse"),
        Binding("slash", "filter", priority=True),  # so that fast typing lands in the prompt
        Binding("escape", "undo"),
        Binding("a", "whole"),
        Binding("space,p", "pause"),
        Binding("c", "command"),
        Binding("question_mark,h", "help"),
        Binding("q,Q", "quit"),
        Binding("ctrl+c", "quit", priority=True),
    ]

    def __init__(
        self, explorer: Explorer, unicode: bool = True, driver: type[Driver] | None = None
    ) -> None:
        super().__init__(driver)
        self.theme, self.animation_level = "ansi-dark", "none"  # the terminal's own colours
        self.explorer = explorer
        self.question = Question(VIEWS[0], tunnels=explorer.tunnels)
        self.paused = False
        self.whole = False
        self.is_ready = asyncio.Event()
        self.commands: deque[str] = deque(maxlen=10)
        self.warnings: deque[logging.LogRecord] = deque()
        self.table = AnswerTable(unicode)
        self._unicode = unicode
        self._earlier: list[Question] = []
        self._moment = explorer.moment()
        self._shot = explorer.monitor.snapshot(1)
        self._asked: object = None
        self._is_answering = False
        self._rested_at = 0.0
        self._problem = ""
        self._above, self._below = Static(classes="lines"), Static(classes="lines")
        self._prompt = Input(placeholder="dst_port == 443 and src in 10.0.0.0/8", compact=True)

    def compose(self) -> ComposeResult:
        yield from (self._above, self.table, self._below, self._prompt)

    def on_mount(self) -> None:
        self.set_interval(_REDRAW_SECONDS, self.advance)
        self.advance()
        self.is_ready.set()

    def on_resize(self) -> None:
        self.call_after_refresh(self._fit)

    def on_data_table_row_highlighted(self) -> None:
        self._draw()

    def on_data_table_row_selected(self) -> None:
        answer, row = self.table.answer, self.table.chosen
        if answer and row and not row.get("overflow") and answer.question == self.question:
            view = self.question.view
            [following] = (each for each in VIEWS if each.name == view.leads_to)
            self._narrow(self.question.about(following), view.condition_for(row))

    def on_input_submitted(self, event: Input.Submitted) -> None:
        if text := event.value.strip():
            try:
                self.question.check(text)
            except ConfigError as error:
                self._problem = str(error)
                self._draw()
                return
            self._narrow(self.question, (text,))
        self._close_prompt()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return not (action == "filter" and self._is_covered)

    @property
    def _is_covered(self) -> bool:
        return self._prompt.display or isinstance(self.screen, Note)

    def action_view(self, index: int) -> None:
        self._ask(self.question.about(VIEWS[index]))

    def action_next_view(self, step: int) -> None:
        if not self._is_covered:
            self.action_view((VIEWS.index(self.question.view) + step) % len(VIEWS))

    def action_move(self, step: int) -> None:
        self.table.move_cursor(row=max(0, self.table.cursor_row + step))

    def action_sort(self, step: int) -> None:
        view = self.question.view
        names = [*view.keys, *view.measures]
        name = names[(names.index(self.question.sorted_by) + step) % len(names)]
        self._ask(replace(self.question, sort=name, ascending=name in view.keys))

    def action_reverse(self) -> None:
        self._ask(replace(self.question, ascending=not self.question.ascending))

    def action_filter(self) -> None:
        self._prompt.display, self._prompt.value = True, ""
        self.screen.set_focus(self._prompt)
        self._draw()

    def action_undo(self) -> None:
        if self._prompt.display:
            self._close_prompt()
        elif self._earlier:
            self._ask(self._earlier.pop())

    def action_whole(self) -> None:
        self.whole = not self.whole
        self._ask(self.question)

    def action_pause(self) -> None:
        self.paused = not self.paused
        self.advance()

    def action_command(self) -> None:
        command = self.explorer.command(self.question, self._moment, self.whole)
        if command not in self.commands:
            self.commands.append(command)
        self.push_screen(command_note(command))

    def action_help(self) -> None:
        self.push_screen(help_note())

    def _narrow(self, question: Question, condition: Condition) -> None:
        self._earlier.append(self.question)
        conditions = tuple(dict.fromkeys((*question.conditions, condition)))
        self._ask(replace(question, conditions=conditions))

    def _close_prompt(self) -> None:
        self._prompt.display, self._problem = False, ""
        self.screen.set_focus(self.table)
        self._draw()

    def _fit(self) -> None:
        if self.table.answer:
            self.table.show(self.table.answer)
        self.advance()

    def advance(self) -> None:
        """Bring the screen up to date, unless it is paused."""
        if not self.paused:
            self._shot = self.explorer.monitor.snapshot(frame.sparkline_width(self.size.width))
            is_rested = not self._is_answering and time.monotonic() >= self._rested_at
            if is_rested or self._shot.final:
                self._moment = self.explorer.moment()
        self._ask(self.question)

    def _ask(self, question: Question) -> None:
        """Starts on the answer, unless it is the one that is shown or under way."""
        if question != self.question and not self._prompt.display:
            self._problem = ""
        self.question, moment = question, self._moment
        reads_file = self.explorer.reads_file(moment, self.whole)
        asked = question, None if reads_file else moment.covers(self.whole)
        # A second pass over the file would only slow down a first one that runs flat out.
        if asked != self._asked and (self.explorer.follows or moment.final):
            self._asked, self._is_answering = asked, True
            self.run_worker(self._answer, exclusive=True)  # type: ignore[arg-type]
        self._draw()

    async def _answer(self) -> None:
        began = time.monotonic()
        try:
            self.table.show(await self.explorer.answer(self.question, self._moment, self.whole))
        except StreampipeError as error:
            self._problem = str(error)
        took = time.monotonic() - began
        rest = 0 if self.explorer.reads_file(self._moment, self.whole) else _REST * took
        self._is_answering, self._rested_at = False, time.monotonic() + rest
        self._draw()

    def _draw(self) -> None:
        shot, width, answer = self._shot, self.size.width, self.table.answer
        above = [frame.heading(shot, width), *frame.rate_lines(shot, width, self._unicode)]
        above += [*frame.percentile_lines(shot, width), Text(), self._tabs(), self._scope()]
        below = frame.account_lines(shot.nodes, width, answer.losses if answer else ())
        if answer and (row := self.table.chosen) and self.table.cuts_keys:
            below.insert(0, Text(key_text(answer.question.view, row), "cyan"))
        if self._problem:
            below += Text(printable(self._problem), "bold red").wrap(self.console, width)[:3]
        elif self.warnings:
            below.append(Text(printable(self.warnings[-1].getMessage()), "yellow"))
        typing = "Type a filter. Enter applies it, and Esc cancels."
        below.append(Text(typing if self._prompt.display else _HINTS, "dim"))
        for widget, lines in ((self._above, above), (self._below, below)):
            widget.update(Text("\n").join(lines), layout=len(lines) != widget.size.height)

    def _tabs(self) -> Text:
        tabs = Text()
        for number, view in enumerate(VIEWS, 1):
            tabs.append(f" {number} {view.name} ", "reverse" if view is self.question.view else "")
        if self.paused:
            return tabs.append("  paused", "bold yellow")
        return tabs.append("  input ended" * self._shot.final, "dim")

    def _scope(self) -> Text:
        """What the table covers: the time, the number of rows, and the conditions."""
        answer, question = self.table.answer, self.question
        is_reading = self._is_answering and self.explorer.reads_file(self._moment, self.whole)
        if is_reading or answer is None or answer.question != question:
            line = Text(" reading...", "yellow")
        else:
            line = Text(" ").append(answer.scope, "yellow" if answer.is_cut_short else "dim")
            shown = f"{len(answer.rows)} of " * (len(answer.rows) < answer.keys)
            line.append(f", {shown}{answer.keys:,} row{'s' * (answer.keys != 1)}", "dim")
        for condition in reversed(question.conditions):  # the newest is the last to be cut off
            if spelling := question.spelling(condition):
                line.append(f" | {printable(spelling)}", "green")
            else:
                line.append(f" | not applied here: {printable(condition[0])}", "yellow")
        return line
