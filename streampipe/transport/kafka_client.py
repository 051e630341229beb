"""What Kafka sources and sinks share: their options, and errors that keep secrets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, TypeAlias

from streampipe.component.context import Context
from streampipe.component.durations import Duration, seconds
from streampipe.component.options import Checked, Options, option, options
from streampipe.component.spellings import as_list
from streampipe.errors import OptionError, StreampipeError, printable, suggest

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_BROKER = re.compile(r"(\w+://)?([\w.-]+|\[[\w:.%]+\])(:[0-9]{1,5})?")
_SECRET_SETTING = re.compile(r"password|passphrase|secret|token|jaas|key|pem|config|assertion")
_SET_BY_US = {
    "bootstrap.servers": "use the option brokers",
    "metadata.broker.list": "use the option brokers",
    "group.id": "use the option group",
    "auto.offset.reset": "use the option start",
    "enable.auto.commit": "the pipeline decides when offsets are committed",
    "enable.partition.eof": "windows depend on it",
    "transactional.id": "transactions are not used",
}


def _brokers(given: Any) -> str:
    text = ",".join(map(str, as_list(given)))
    brokers = [broker.strip() for broker in text.split(",")]
    if not all(map(_BROKER.fullmatch, brokers)):
        # What was given is not shown, in case it is a URL with a password in it.
        raise ValueError('give one or more of HOST:PORT, as in "kafka-1:9092,kafka-2:9092"')
    return ",".join(brokers)


def _settings(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError("give a mapping, such as {security.protocol: SASL_SSL}")
    for name in given.keys() & _SET_BY_US.keys():
        raise OptionError(name, f"this cannot be set here: {_SET_BY_US[name]}")
    return dict(given)


_Brokers: TypeAlias = Annotated[
    str | Sequence[str],
    Checked(_brokers, {"type": ["string", "array"], "items": {"type": "string"}}),
]
_Settings: TypeAlias = Annotated[Mapping[str, Any], Checked(_settings, {"type": "object"})]


@options
class KafkaOptions(Options):
    """A base for a component that talks to Kafka. An own `check` must call this one."""

    brokers: _Brokers = option("HOST:PORT of one or more brokers.", tunable=True)
    topic: str = option("The topic.")
    settings: _Settings = option(
        "Passed to librdkafka, such as security.protocol, sasl.username and sasl.password. They "
        "are never printed or stored.",
        default_factory=dict,
        secret=True,
    )
    timeout: Duration = option(
        "How long to wait for a broker at the start, and with `stop_at_end` at any time.",
        default="10s",
        tunable=True,
    )

    def check(self) -> None:
        if not _TOPIC.fullmatch(self.topic):
            raise OptionError("topic", "a topic's name has only letters, digits, ., _ and -")
        if not 0.001 <= seconds(self.timeout) <= 86400:
            raise OptionError("timeout", "must be between 1ms and a day")


class KafkaClient:
    """A confluent-kafka "Consumer" or "Producer", as `raw`. Its calls block.

    No callback that is given to it may raise. Before Python 3.12 the library would raise the
    `KafkaError` inside, which is no exception and passes every `except` that names a class.
    """

    def __init__(
        self, kind: str, options: KafkaOptions, context: Context, defaults: Mapping[str, Any]
    ) -> None:
        try:
            import confluent_kafka
        except ImportError:
            raise StreampipeError(
                "Kafka needs confluent-kafka: install streampipe with its [kafka] extra"
            ) from None
        self.library: Any = confluent_kafka
        self.unreachable = False
        """Set when every broker is down. librdkafka does not say when one is back: ask it."""
        self.brokers = _brokers(options.brokers)
        self.topic = options.topic
        self._last_problem = ""
        self._options = options
        self._context = context
        self._speaking = False
        self._fatal = ""
        ours = {"bootstrap.servers": self.brokers, "error_cb": self._on_error}
        # librdkafka's own log would repeat each error on stderr, without limit.
        quiet = {"client.id": "streampipe", "log_level": 0}
        try:
            self.raw = getattr(confluent_kafka, kind)(
                {**quiet, **defaults, **options.settings, **ours}
            )
        except (confluent_kafka.KafkaException, TypeError, ValueError) as error:
            raise OptionError("settings", self.describe(error)) from None

    def find_partitions(self) -> list[int]:
        """The topic's partitions. The error names a broker or a topic that is not there."""
        topic, timeout = self.topic, seconds(self._options.timeout)
        try:
            found = self.raw.list_topics(topic, timeout).topics[topic]
        except self.library.KafkaException as error:
            for _ in range(10):
                self.raw.poll(0)  # the callback has the cause
            raise self.out_of_reach(self.describe(error)) from None
        codes = self.library.KafkaError
        if found.error and found.error.code() == codes.UNKNOWN_TOPIC_OR_PART:
            with self.explained("cannot list the topics"):
                known = sorted(self.raw.list_topics(timeout=timeout).topics)
            hint = suggest(topic, known)[:300]
            raise StreampipeError(f'there is no topic "{topic}" at {self.brokers}. {hint}')
        # A topic that the broker is just making for a producer has no leader yet.
        if found.error and found.error.code() != codes.LEADER_NOT_AVAILABLE:
            raise self.failure("cannot use it", found.error)
        self.speak()
        return sorted(found.partitions)

    def warn(self, message: str, topic: str) -> None:
        """Silent until `speak`, since a problem at the start is an error, and after `hush`."""
        if self._speaking:
            self._context.warn(message, topic=topic)

    def speak(self) -> None:
        self._speaking = True

    def hush(self) -> None:
        self._speaking = False

    def outage(self) -> str:
        return f"no broker answers: {self._last_problem or 'all are down'}"

    def out_of_reach(self, cause: str = "") -> StreampipeError:
        return StreampipeError(
            f"cannot reach a Kafka broker at {self.brokers} within "
            f"{seconds(self._options.timeout):g} s: {self._last_problem or cause}"
        )

    def failure(self, what: str, error: Any) -> StreampipeError:
        where = f"topic {self.topic} at {self.brokers}"
        return StreampipeError(f"{where}: {what}: {self.describe(error)}")

    @contextmanager
    def explained(self, what: str) -> Iterator[None]:
        try:
            yield
        except self.library.KafkaException as error:
            raise self.failure(what, error) from None
        if self._fatal:
            raise self.failure(what, self._fatal)

    def describe(self, error: Any) -> str:
        """A `KafkaError` or an exception as text, with any secret setting blanked."""
        if isinstance(error, self.library.KafkaException):
            error = error.args[0]
        text = error.str() if isinstance(error, self.library.KafkaError) else str(error)
        for name, value in self._options.settings.items():
            if _SECRET_SETTING.search(name) and str(value):
                text = text.replace(str(value), "[secret]")
        return printable(text)

    def _on_error(self, error: Any) -> None:
        """librdkafka tries again by itself after any error that is not fatal."""
        if error.fatal():
            self._fatal = self.describe(error)
        elif error.code() == self.library.KafkaError._ALL_BROKERS_DOWN:
            self.unreachable = True
        else:
            self._last_problem = self.describe(error)
            self.warn(f"{self._last_problem}. Trying again.", topic="broker")
