"""A YAML file as plain data, with `${VARIABLES}` filled in and a line number for every key."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Mapping
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from streampipe.errors import ConfigError, OptionError, explain

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_VALUES = 100_000  # aliases are counted each time, so a few lines cannot expand without limit

Path = tuple[str | int, ...]

_VARIABLE = re.compile(r"\$\$\{|\$\{(\w+)(?::-([^}]*))?\}|\$\{")
_TAG = "tag:yaml.org,2002:"
_CAPTURE_STARTS = (b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Document:
    def __init__(self, path: str, variables: Mapping[str, object] | None = None) -> None:
        self.path = path
        self._variables = {**os.environ, **(variables or {})}
        self._lines: dict[Path, int] = {}
        self._values = 0
        self._yaml = YAML(typ="safe", pure=True)
        try:
            root = self._yaml.compose(self._text())
            self.data = None if root is None else self._plain(root, ())
        except OptionError as error:
            raise self.located(error) from None
        except YAMLError as error:
            raise ConfigError(self._syntax_problem(error)) from None
        except RecursionError:
            raise ConfigError(f"{path}: it is nested more than {MAX_DEPTH} deep") from None

    def located(self, error: OptionError) -> ConfigError:
        """The error with the file and the line of its option, or of the nearest thing around it."""
        around = (error.path[:length] for length in range(len(error.path), 0, -1))
        line = next((self._lines[path] for path in around if path in self._lines), 1)
        return ConfigError(f"{self.path}:{line}: {error}")

    def _text(self) -> str:
        try:
            with open(self.path, "rb") as file:
                raw = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise ConfigError(explain(error)) from None
        if raw[:4] in _CAPTURE_STARTS:
            raise ConfigError(f"{self.path} is a capture, not a config. Try: streampipe summary")
        if len(raw) > MAX_BYTES:
            raise ConfigError(f"{self.path} is over {MAX_BYTES:,} bytes, so it is not a config")
        unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8-sig")
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
        # An old code page can be let through in a comment. `_scalar` refuses it in a value.
        return raw.decode(encoding, errors="replace").removesuffix("\x1a")

    def _syntax_problem(self, error: YAMLError) -> str:
        mark = getattr(error, "problem_mark", None)
        if mark is None:
            return f"{self.path} is not YAML text: {str(error).splitlines()[0]}"
        problem = " ".join(
            filter(None, [getattr(error, "context", ""), getattr(error, "problem", "")])
        )
        line = (mark.buffer or "").splitlines()[mark.line : mark.line + 1]
        if "'\\t'" in problem:
            problem = "a tab is used for indenting. Use spaces."
        elif "\xa0" in "".join(
            (mark.buffer or "").splitlines()[max(mark.line - 1, 0) : mark.line + 1]
        ):
            problem = "a no-break space stands here or on the line above. Use a plain space."
        elif line and "${" in line[0] and "flow" in problem:
            problem += '. Inside { } or [ ], put "${NAME}" in quotes.'
        return f"{self.path}:{mark.line + 1}: {problem}"

    def _plain(self, node: Node, path: Path) -> Any:
        self._values += 1
        if len(path) > MAX_DEPTH or self._values > MAX_VALUES:
            limits = f"{MAX_DEPTH} levels or {MAX_VALUES:,} values"
            raise OptionError(path[:2], f"the config has more than {limits}")
        self._lines.setdefault(path, node.start_mark.line + 1)
        if not str(node.tag).startswith(_TAG) or "python" in str(node.tag):
            raise OptionError(path, f"the tag {node.tag} means nothing here. Put text in quotes.")
        if isinstance(node, SequenceNode):
            return [self._plain(item, (*path, index)) for index, item in enumerate(node.value)]
        if isinstance(node, MappingNode):
            return self._mapping(node, path)
        return self._scalar(node, path)

    def _mapping(self, node: Node, path: Path) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key_node, value in node.value:
            if not isinstance(key_node, ScalarNode):
                raise OptionError(path, "a key must be plain text")
            key = self._checked_text(key_node.value, path)
            if key_node.tag == _TAG + "merge":
                merged = self._plain(value, (*path, key))
                for mapping in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(mapping, dict):
                        raise OptionError((*path, key), "only a mapping can be merged")
                    inherited = mapping | inherited
                continue
            self._lines[*path, key] = key_node.start_mark.line + 1
            if key in own:
                raise OptionError((*path, key), "this key is given twice")
            own[key] = self._plain(value, (*path, key))
        return inherited | own

    def _scalar(self, node: Node, path: Path) -> Any:
        if node.tag in [_TAG + name for name in ("null", "bool", "int", "float")]:
            try:
                return self._yaml.constructor.construct_object(node)
            except (ValueError, LookupError):
                raise OptionError(path, f"{node.value!r:.40} cannot be read") from None
        text = self._checked_text(node.value, path)
        return _VARIABLE.sub(lambda match: self._variable(match, path), text)

    def _checked_text(self, text: str, path: Path) -> str:
        if "\ufffd" in text:
            raise OptionError(path, "this text is not UTF-8. Save the file as UTF-8.")
        return text

    def _variable(self, match: re.Match[str], path: Path) -> str:
        name, default = match.groups()
        if match[0] == "$${":
            return "${"
        if name is None:
            raise OptionError(path, "write ${NAME} or ${NAME:-default}, or $${ for a plain ${")
        value = self._variables.get(name)
        if value is None and default is None:
            raise OptionError(
                path, f"the variable {name} is not set. Run with {name}=... in front."
            )
        return default if value in (None, "") and default is not None else str(value)
