"""The source that suits a user's files, for the commands that take no config."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, cast, get_args, get_origin, get_type_hints

from streampipe.component import SourceSpec, registry
from streampipe.component.validation import validate_component
from streampipe.errors import ConfigError, OptionError
from streampipe.packets.capture.parser import is_capture
from streampipe.sources.files.byte_stream import first_bytes
from streampipe.sources.files.paths import expand

_CAPTURE_NAME = re.compile(r"\.(pcap|pcapng|cap)\d*(\.(gz|zst|xz|bz2))?$", re.IGNORECASE)


def source_for(paths: list[str], settings: Sequence[tuple[str, str]] = ()) -> SourceSpec:
    """The checked source, with the options that `--set` gave."""
    options = source_options({"type": type_for(paths), "path": paths}, settings)
    if not settings:  # nothing is left to check, and checking costs start-up time
        plain: Any = registry.find("source", options["type"])
        return cast(SourceSpec, plain(paths))
    try:
        return cast(SourceSpec, validate_component("source", options))
    except OptionError as error:
        raise ConfigError(f"--set {error}") from None


def type_for(paths: list[str]) -> str:
    """`pcap` for captures, or else `file`. It waits for a pipe's first bytes, and keeps them."""
    is_packets = {
        path: bool(_CAPTURE_NAME.search(path)) or is_capture(first_bytes(path))
        for path in expand(paths)
    }
    if any(is_packets.values()) and not all(is_packets.values()):
        log, *_, capture = sorted(is_packets, key=is_packets.__getitem__)
        raise ConfigError(f"{capture} is a capture and {log} is not. Give one kind at a time.")
    return "pcap" if all(is_packets.values()) else "file"


def source_options(plain: dict[str, Any], settings: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """`types.ms` is the entry `ms` of the option `types`, and `format.decimal` is likewise."""
    repeats: dict[str, list[str]] = {}
    for name, value in settings:
        repeats.setdefault("format.type" if name == "format" else name, []).append(value)
    given: dict[str, Any] = {}
    for path, values in repeats.items():
        name, _, entry = path.partition(".")
        if name in ("type", "path"):
            raise ConfigError(f"--set cannot change the {name}")
        if name == "format" and "format.type" not in repeats:
            raise ConfigError("--set: a format's options need its name too, as in --set format=csv")
        if not entry:
            given[name] = _value(registry.find("source", plain["type"]), name, values)
            continue
        owner = (
            registry.every("format").get(repeats["format.type"][-1]) if name == "format" else None
        )
        earlier = given[name] if isinstance(given.get(name), dict) else {}
        given[name] = earlier | {entry: _value(owner, entry, values)}
    return plain | given


def _value(spec: type | None, option: str, values: list[str]) -> str | list[str]:
    """For an option that takes a list, all the values, parted at commas. Otherwise the last."""
    if not (spec and _takes_list(get_type_hints(spec).get(option))):
        return values[-1]
    return [item.strip() for value in values for item in value.split(",")]


def _takes_list(annotation: Any) -> bool:
    origin = get_origin(annotation)
    if origin in (Sequence, list):
        return True
    return origin is not Mapping and any(map(_takes_list, get_args(annotation)))
