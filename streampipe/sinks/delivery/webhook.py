"""The `webhook` sink."""

from collections.abc import Iterator, Mapping
from hashlib import sha256
from typing import Annotated, Any, Literal

from streampipe.batch import Batch, Schema
from streampipe.component import Context, Sink, State, component, option
from streampipe.component.options import Checked, Use
from streampipe.errors import OptionError
from streampipe.output.json_text import json_line, json_lines
from streampipe.sinks.delivery.posting import Failure, Message, Poster, PostingSpec
from streampipe.sinks.delivery.templates import ESCAPES, Document


def _body(given: Any) -> Any:
    if not isinstance(given, str | Mapping | list | tuple):
        raise ValueError('give a mapping, such as {text: "{alert} is {state}"}, or text')
    return given


_Body = Annotated[
    str | Mapping[str, Any] | list[Any], Checked(_body, {"type": ["object", "array", "string"]})
]


@component("webhook")
class Webhook(PostingSpec):
    """POSTs each record as a JSON object, or as `body` says, in order. It is meant for alerts.

    It tries again after a timeout, a failed connection or a status of 408, 425, 429 or 5xx, with
    the same `Idempotency-Key`. It follows no redirect and uses no proxy.
    """

    body: _Body | None = option(
        "What to send in place of the record: a mapping or a list, sent as JSON, or plain text. "
        "In each text, `{expression}` gives a value of the record.",
        default=None,
        secret=True,
    )
    escape: Literal["html", "markdown", "none"] = option(
        "The markup that the receiver reads in `body`, and that values must not be taken for. "
        "Slack's is html.",
        default="html",
        tunable=True,
    )

    def check(self) -> None:
        super().check()
        Document(self.body, "body")
        types = [value for name, value in self.headers.items() if name.lower() == "content-type"]
        if isinstance(self.body, str) and not all(t.lower().startswith("text/") for t in types):
            problem = "a value could break out of text that is read as data. Give a mapping."
            raise OptionError("body", problem)

    def uses(self) -> Iterator[Use]:
        return Document(self.body, "body").uses()

    def check_inputs(self, inputs: Mapping[str, Schema]) -> None:
        Document(self.body, "body").check(inputs)

    def build(self, context: Context) -> Sink:
        return WebhookSender(self, context)


class WebhookSender(Poster):
    def __init__(self, options: Webhook, context: Context) -> None:
        super().__init__(options, context)
        self._body = None if options.body is None else Document(options.body, "body")
        self._escape = ESCAPES[options.escape]
        self._accepted = 0
        if isinstance(options.body, str):
            self.content_type = "text/plain; charset=utf-8"

    async def write(self, batch: Batch, origin: str) -> None:
        records = json_lines(batch)
        for record, body in zip(records, self._rendered(batch) or records, strict=True):
            self._accepted += 1
            # Of the record, since two events can read alike once a template has had them.
            key = sha256(b"%d %b" % (self._accepted, record)).hexdigest()[:32]
            await self.enqueue(Message(key, body))

    async def attempt(self, messages: list[Message]) -> Failure | None:
        [(key, body)] = messages
        return await self.post(self._options.url, body, {"Idempotency-Key": key})

    async def save(self) -> State:
        return {"accepted": self._accepted, **await super().save()}

    def restore(self, state: State) -> None:
        self._accepted = int(state["accepted"])
        super().restore(state)

    def _rendered(self, batch: Batch) -> list[bytes]:
        if self._body is None:
            return []
        return [
            body.encode(errors="backslashreplace") if isinstance(body, str) else json_line(body)
            for body in self._body.render(batch, self._escape, self._context.warn)
        ]
