"""The errors that streampipe raises on purpose. Each message says what, where and what to do."""

from collections.abc import Iterable


class StreampipeError(Exception):
    """A failure that the message explains in full, so the CLI shows it without a traceback."""


class ConfigError(StreampipeError, ValueError):
    """The caller's mistake: a bad option, expression or graph."""


class OptionError(ConfigError):
    """A mistake in one option. `path` leads to it, so that YAML errors can give the line."""

    def __init__(self, path: str | tuple[str | int, ...], problem: str) -> None:
        super().__init__(path, problem)
        self.path = (path,) if isinstance(path, str) else path
        self.problem = problem

    def __str__(self) -> str:
        return f"{'.'.join(map(str, self.path))}: {self.problem}" if self.path else self.problem

    def under(self, *parents: str | int) -> "OptionError":
        return OptionError((*parents, *self.path), self.problem)


class InputError(StreampipeError, ValueError):
    """The data's mistake: bytes or values that cannot be read as what they should be."""


class NodeError(StreampipeError):
    """A node failed and stopped the run. `node` is its name and `__cause__` the failure."""

    def __init__(self, node: str, reason: str) -> None:
        super().__init__(node, reason)
        self.node = node
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.node}: {self.reason}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The sentence that ends a message about an unknown name."""
    from difflib import get_close_matches

    by_folded = {name.lower(): name for name in sorted(known)}
    if close := get_close_matches(word.lower(), by_folded, n=1):
        return f'Did you mean "{by_folded[close[0]]}"?'
    return f"Choose from: {', '.join(by_folded.values())}." if by_folded else "There are none."


def explain(error: BaseException) -> str:
    """An exception as one line for a person."""
    if isinstance(error, StreampipeError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{type(error).__name__}: {error}"


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
