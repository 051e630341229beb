"""A parsed expression: the columns that it names, its kind, and its value for a batch."""

from collections.abc import Iterator, Mapping
from functools import partial
from inspect import signature

from streampipe.batch import Batch, Column, Kind, Schema
from streampipe.batch.arrays import Mask
from streampipe.batch.kinds import NUMBERS, ORDERED
from streampipe.component.options import Use
from streampipe.errors import ConfigError, InputError, OptionError, suggest
from streampipe.expressions import operators
from streampipe.expressions.functions import FUNCTIONS, TAKE_MISSING
from streampipe.expressions.names import CONSTANTS, PROTOCOLS
from streampipe.expressions.operands import Constant, spread, truth
from streampipe.expressions.parts import HAVE_PARTS, check_percentile, part_of
from streampipe.expressions.syntax import Call, Literal, Name, Node, parse, walk

_LOGIC = ("and", "or", "not")
_CONDITIONS = {*operators.COMPARISONS, "in", "has"}
_TAKE_CONSTANTS = ("==", "!=", "has", "&", "|", "^")
_OPERATORS = {*_LOGIC, *_CONDITIONS, *operators.ARITHMETIC, *operators.BITWISE, "[]"}


class Expression:
    """`text`, as the option at `path` gives it. A mistake in it is an `OptionError` there."""

    def __init__(self, text: str, *path: str | int) -> None:
        self.text = text
        self._path = path or ("expression",)
        self._members: dict[int, operators.Members] = {}
        self._constants: set[int] = set()  # the names that may stand for numbers where they are
        try:
            self._tree = parse(text)
            for node in walk(self._tree):
                if isinstance(node, Call):
                    self._prepare(node)
        except ConfigError as error:
            raise OptionError(self._path, str(error)) from None

    def uses(self) -> Iterator[Use]:
        """The columns that the expression names."""
        names = (node for node in walk(self._tree) if isinstance(node, Name))
        for name, required in dict.fromkeys((n.name, id(n) not in self._constants) for n in names):
            probe = partial(self._works_with, name)
            yield Use(self._path, name, required=required, hint=_hint(name), probe=probe)

    def kind(self, incoming: Schema) -> Kind:
        """Finds a mistake of kind with no data, by evaluating over no rows."""
        try:
            for use in self.uses():
                check_percentile(use.column, incoming)
            return self._evaluate(self._tree, incoming.empty_batch()).kind
        except InputError as error:
            raise OptionError(self._path, str(error)) from None

    def check_condition(self, incoming: Schema) -> None:
        """Raise `OptionError` if the result cannot be read as true or false."""
        if (kind := self.kind(incoming)) not in NUMBERS | {Kind.UNKNOWN}:
            raise OptionError(self._path, f"this gives {kind.value}, not true or false")

    def evaluate(self, batch: Batch) -> Column:
        """The expression's value for each row of `batch`."""
        try:
            return spread(self._evaluate(self._tree, batch), len(batch))
        except InputError as error:
            raise InputError(f'in "{self.text:.200}": {error}') from None

    def holds(self, batch: Batch) -> Mask:
        """The rows for which it is true: not those where it is false or missing."""
        return truth("where", self.evaluate(batch))[0]

    def _works_with(self, name: str, kind: Kind) -> bool:
        # Beside a column of no known kind, an evaluation would let any kind pass.
        calls = (node for node in walk(self._tree) if isinstance(node, Call))
        sums = (call for call in calls if call.function in operators.ARITHMETIC)
        if kind not in ORDERED | {Kind.UNKNOWN} and any(Name(name) in c.arguments for c in sums):
            return False
        try:
            self._evaluate(self._tree, Schema({name: kind}).empty_batch())
        except InputError:
            return False
        return True

    def _prepare(self, call: Call) -> None:
        literals = [each.value for each in call.arguments if isinstance(each, Literal)]
        if call.function in _TAKE_CONSTANTS and not literals:
            self._constants |= {id(each) for each in call.arguments if _names_constant(each)}
        if call.function in _LOGIC and any(type(value) is not bool for value in literals):
            raise ConfigError(
                f'"{call.function}" takes conditions. For several values, write: x in [80, 443]'
            )
        if call.function == "in":
            right = call.arguments[1]
            is_list = isinstance(right, Call) and right.function == "[]"
            items = right.arguments if isinstance(right, Call) and is_list else [right]
            self._constants |= {id(item) for item in items if _names_constant(item)}
            self._members[id(call)] = operators.Members([_member(item) for item in items])
        elif call.function not in _OPERATORS:
            if call.function not in FUNCTIONS:
                hint = suggest(call.function, FUNCTIONS)
                raise ConfigError(f'"{call.function}" is not a function. {hint}')
            expected = signature(FUNCTIONS[call.function])
            try:
                expected.bind(*call.arguments)
            except TypeError:
                parameters = ", ".join(expected.parameters)
                raise ConfigError(f"write it as {call.function}({parameters})") from None
            if "pattern" in expected.parameters:
                _check_pattern(call)

    def _evaluate(self, node: Node, batch: Batch) -> Column:
        if isinstance(node, Literal):
            return Constant(node.value)
        if isinstance(node, Name):
            if id(node) in self._constants and node.name not in batch:
                return Constant(CONSTANTS[node.name.lower()], node.name)
            return _look_up(node.name, batch.columns)
        function = node.function
        if function == "[]":
            raise InputError('a list goes after "in"')
        arguments = node.arguments[:1] if function == "in" else node.arguments
        operands = [self._evaluate(argument, batch) for argument in arguments]
        if function in ("==", "!=") and Literal(None) in arguments:
            missing = operands[arguments[0] == Literal(None)].is_missing()
            return Column(Kind.BOOLEAN, missing if function == "==" else ~missing)
        if function in _LOGIC:
            return operators.logic(function, operands)
        if function not in TAKE_MISSING and any(o.kind is Kind.UNKNOWN for o in operands):
            return Column.absent(1, Kind.BOOLEAN if function in _CONDITIONS else Kind.UNKNOWN)
        if function == "in":
            return self._members[id(node)].contain(*operands)
        if function in operators.COMPARISONS:
            return operators.compare(function, *operands)
        if function in operators.ARITHMETIC:
            return operators.calculate(function, *operands)
        if function in operators.BITWISE:
            return operators.bitwise(function, *operands)
        return FUNCTIONS[function](*operands)


def _check_pattern(call: Call) -> None:
    """Now, because a log's columns have no kind until its first records come."""
    text = Column.of([""])
    given = [Constant(a.value) if isinstance(a, Literal) else text for a in call.arguments[1:]]
    try:
        FUNCTIONS[call.function](text, *given)
    except InputError as error:
        raise ConfigError(str(error)) from None


def _names_constant(node: Node) -> bool:
    return isinstance(node, Name) and not node.quoted and node.name.lower() in CONSTANTS


def _hint(name: str) -> str:
    """For those who write a filter as tcpdump would take it."""
    if name.lower() in PROTOCOLS:
        return f"To test the protocol, write: proto == {name}"
    return f"To test a flag, write: tcp_flags has {name}" if name.lower() in CONSTANTS else ""


def _member(node: Node) -> tuple[object, str | None]:
    if isinstance(node, Literal) and node.value is not None:
        return node.value, None
    if isinstance(node, Name) and _names_constant(node):
        return CONSTANTS[node.name.lower()], node.name
    raise ConfigError('"in" takes a network or a list of plain values. Put text in quotes.')


def _look_up(name: str, columns: Mapping[str, Column]) -> Column:
    if name in columns:
        return columns[name]
    for owner, column in columns.items():
        if column.kind in HAVE_PARTS and name.startswith(owner + "."):
            return part_of(column, owner, name[len(owner) + 1 :])
    return Column.absent(1)
