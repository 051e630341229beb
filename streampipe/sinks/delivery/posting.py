"""What sinks that POST share: their options, a queue of their own, and retries."""

from __future__ import annotations

import asyncio
import re
from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple
from urllib.parse import urlsplit

from streampipe.component import Context, Duration, Sink, SinkSpec, State, option, seconds
from streampipe.component.options import Checked, options
from streampipe.errors import OptionError

if TYPE_CHECKING:
    import aiohttp

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_HEADER_VALUE = re.compile(r"[\t -~]*")
_WORTH_RETRYING = (408, 425, 429)
_LONGEST_WAIT_SECONDS = 60
_GRACE_SECONDS = 5  # after Ctrl-C, as a source has
_POLL_SECONDS = 0.05


def _url(given: Any) -> str:
    """A URL often holds a secret, so no message repeats it."""
    try:
        parts = urlsplit(given) if isinstance(given, str) else None
        if parts and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return str(given).strip()
    except ValueError:
        pass
    raise ValueError("give a URL such as https://HOST/PATH")


def _headers(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping):
        raise ValueError("give a mapping from each header's name to its value")
    for place, (name, value) in enumerate(given.items(), 1):
        fits = isinstance(value, str | int) and _HEADER_VALUE.fullmatch(str(value))
        if not (fits and _HEADER_NAME.fullmatch(str(name))):
            raise ValueError(f"header number {place} is not a name and one line of ASCII")
    return {str(name): str(value) for name, value in given.items()}


_TEXT = {"type": "string"}
_Url = Annotated[str, Checked(_url, _TEXT)]
_Headers = Annotated[
    Mapping[str, str], Checked(_headers, {"type": "object", "additionalProperties": _TEXT})
]


@options
class PostingSpec(SinkSpec):
    """An own `check` must call this one."""

    url: _Url = option("Where to send them.", kw_only=False, secret=True)
    headers: _Headers = option("More headers to send.", default_factory=dict, secret=True)
    timeout: Duration = option("The longest that one attempt may take.", default="5s", tunable=True)
    retries: int = option(
        "The most attempts after the first.", default=6, ge=0, le=100, tunable=True
    )
    backoff: Duration = option(
        "The wait before the first retry. It doubles each time, up to a minute.",
        default="500ms",
        tunable=True,
    )
    max_pending: int = option(
        "The most records that wait. Past it a live stream drops the oldest, and a file waits.",
        default=1000,
        ge=1,
        le=1_000_000,
        tunable=True,
    )

    def check(self) -> None:
        if not seconds(self.timeout):
            raise OptionError("timeout", "must be above 0")
        if "@" in urlsplit(self.url).netloc and "authorization" in map(str.lower, self.headers):
            raise OptionError("headers", "give a password in the URL or Authorization, not both")


class Message(NamedTuple):
    key: str
    body: bytes


class Failure(NamedTuple):
    cause: str
    final: bool = False
    retry_after: float = 0


class Poster(Sink):
    """Delivers from a queue of its own, so that a receiver that is down does not stop a monitor."""

    content_type = "application/json"

    def __init__(self, options: PostingSpec, context: Context) -> None:
        self._options = options
        self._context = context
        self._pending: deque[Message] = deque()
        self._sending: list[Message] = []
        self._session: aiohttp.ClientSession | None = None
        self._sender: asyncio.Task[None] | None = None
        self._has_work = asyncio.Event()
        self._grace_ends: float | None = None

    async def open(self) -> None:
        import aiohttp

        self._session = aiohttp.ClientSession(
            headers=self._options.headers,
            timeout=aiohttp.ClientTimeout(total=seconds(self._options.timeout)),
            cookie_jar=aiohttp.DummyCookieJar(),
            trust_env=False,
        )
        self._sender = asyncio.create_task(self._send_all())
        self._sender.add_done_callback(self._on_end)

    async def enqueue(self, message: Message) -> None:
        most = self._options.max_pending
        if not self._context.live:
            await self._wait_until_at_most(most - 1)
        if len(self._pending) >= most:
            self._pending.popleft()
            self._context.tally.drop("queue_full")
            self._context.warn("the receiver is too far behind, so old records are dropped")
        self._pending.append(message)
        self._has_work.set()

    @abstractmethod
    async def attempt(self, messages: list[Message]) -> Failure | None:
        """Try once to deliver what `take` gave."""

    async def take(self) -> list[Message]:
        """Wait for the messages of the next request, and take them off the queue."""
        while not self._pending:
            self._has_work.clear()
            await self._has_work.wait()
        return [self._pending.popleft()]

    async def finish(self) -> None:
        await self._wait_until_at_most(0)
        await self._stop_sending()
        if (left := len(self._unsent())) and not self._context.checkpointed:
            self._pending.clear()
            self._sending = []
            self._context.tally.drop("undelivered", left)
            self._context.warn(f"stopped with {left:,} still to deliver")

    async def close(self) -> None:
        await self._stop_sending()
        if self._session:
            await self._session.close()

    async def save(self) -> State:
        return {"unsent": [list(each) for each in self._unsent()]}

    def restore(self, state: State) -> None:
        self._pending = deque(Message(key, body) for key, body in state["unsent"])
        if not all(key.isalnum() and isinstance(body, bytes) for key, body in self._pending):
            raise ValueError("a waiting record is not a key and a body")

    def gauges(self) -> dict[str, Any]:
        return {"pending": len(self._pending) + len(self._sending)}

    def _on_end(self, sender: asyncio.Task[None]) -> None:
        if not sender.cancelled() and (error := sender.exception()):
            self._context.fail(error)

    def _unsent(self) -> list[Message]:
        return [*self._sending, *self._pending]

    async def _stop_sending(self) -> None:
        if self._sender:
            self._sender.cancel()
            await asyncio.wait([self._sender])

    async def _wait_until_at_most(self, unsent: int) -> None:
        """Gives up a few seconds after the run is interrupted."""
        assert self._sender is not None
        loop = asyncio.get_running_loop()
        while self.gauges()["pending"] > unsent:
            if self._grace_ends is None and self._context.status().get("interrupted"):
                self._grace_ends = loop.time() + _GRACE_SECONDS
            if self._grace_ends is not None and loop.time() > self._grace_ends:
                return
            if (await asyncio.wait([self._sender], timeout=_POLL_SECONDS))[0]:
                self._sender.result()

    async def _send_all(self) -> None:
        # Records that waited through another's retries get one attempt, until one succeeds.
        # Otherwise a dead receiver would take minutes for each of a thousand records.
        doomed = 0
        while True:
            self._sending = messages = await self.take()
            failure = await self._deliver(messages, 0 if doomed else self._options.retries)
            self._sending = []
            if failure:
                reason = "rejected" if failure.final else "undelivered"
                self._context.tally.drop(reason, len(messages))
                what = "a record was" if len(messages) == 1 else f"{len(messages)} records were"
                self._context.warn(f"{what} not delivered: {failure.cause}")
            if failure and not failure.final:
                doomed = max(doomed - len(messages), 0) if doomed else len(self._pending)
            else:
                doomed = 0

    async def _deliver(self, messages: list[Message], retries: int) -> Failure | None:
        wait = seconds(self._options.backoff)
        while (failure := await self.attempt(messages)) and retries and not failure.final:
            self._context.problem = failure.cause
            self._context.tally.note("retries")
            await asyncio.sleep(min(max(wait, failure.retry_after), _LONGEST_WAIT_SECONDS))
            retries, wait = retries - 1, wait * 2
        # With nothing left to send, nothing would show that the receiver is back.
        self._context.problem = failure.cause if failure and self._pending else None
        return failure

    async def post(self, url: str, body: bytes, headers: dict[str, str]) -> Failure | None:
        """aiohttp's own messages repeat the URL, so each cause is worded here."""
        import aiohttp

        session = self._session
        assert session is not None
        if "Content-Type" not in session.headers:
            headers = {**headers, "Content-Type": self.content_type}
        try:
            request = session.post(url, data=body, headers=headers, allow_redirects=False)
            async with request as response:
                status, retry_after = response.status, response.headers.get("Retry-After", "")
        except TimeoutError:
            return Failure("the receiver did not answer in time")
        except aiohttp.ClientSSLError:
            return Failure("the receiver's certificate or TLS version was not accepted")
        except aiohttp.ClientConnectorError:
            return Failure("the receiver could not be reached")
        except ValueError:
            return Failure("the URL is not valid", final=True)
        except (aiohttp.ClientError, OSError) as error:
            return Failure(f"the exchange broke off ({type(error).__name__})")
        if 200 <= status < 300:
            return None
        return Failure(
            f"the receiver answered {status}" + ", a redirect" * (300 <= status < 400),
            final=status < 500 and status not in _WORTH_RETRYING,
            retry_after=float(retry_after) if re.fullmatch(r"[0-9]{1,9}", retry_after) else 0,
        )
