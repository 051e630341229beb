"""What the pipeline does with a field, which decides how its digits are read."""

from enum import Enum, auto

from streampipe.batch import Kind
from streampipe.component import Wanted


class Role(Enum):
    NUMBER = auto()  # "0.5" and 500ms are one number
    TEXT = auto()
    KEY = auto()  # 7 and 007 are two keys
    OTHER = auto()


class Roles:
    """Trying a kind may evaluate an expression, so the answers are kept until a reload."""

    def __init__(self) -> None:
        self._wanted = Wanted()
        self._found: dict[str, Role] = {}

    def of(self, name: str, wanted: Wanted) -> Role:
        if name not in wanted.names:
            return Role.OTHER
        if wanted is not self._wanted:
            self._wanted, self._found = wanted, {}
        if name not in self._found:
            self._found[name] = _role(name, wanted)
        return self._found[name]


def _role(name: str, wanted: Wanted) -> Role:
    if name in wanted.numbers:
        return Role.NUMBER
    text, integer = wanted.accepts(name, Kind.TEXT), wanted.accepts(name, Kind.INTEGER)
    if text != integer:
        return Role.TEXT if text else Role.NUMBER
    is_key = text and wanted.accepts(name, Kind.ADDRESS) and not wanted.accepts(name, Kind.NESTED)
    return Role.KEY if is_key else Role.OTHER
