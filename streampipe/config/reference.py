"""Prints docs/reference.md, from the components' own options.

With `--write`, rewrites that page and docs/python.md.
"""

import json
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import MISSING, Field, fields
from inspect import cleandoc, signature
from pathlib import Path
from typing import Any

from streampipe.component import registry
from streampipe.component.options import Options
from streampipe.component.validation import json_schema
from streampipe.config.python_reference import python_reference
from streampipe.expressions.functions import FUNCTIONS
from streampipe.operators.windows.options import Window
from streampipe.runtime.checkpoints import CheckpointOptions

FAMILIES = ("source", "format", "operator", "metric", "sink")
_TYPE_NAMES = {"string": "text", "boolean": "true or false", "object": "mapping", "array": "list"}
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_INTRODUCTION = """\
# Reference

<!-- Made from the options in the source by `make docs`. -->

Each name is a `type` in YAML, and in Python it is in `streampipe.sources`, `operators`, `metrics`
or `sinks` with the same options. Operators and sinks also take `input`. A duration is written like
`500ms`, `10s` or `1h30m`, or as a number of seconds.
"""


def reference() -> str:
    families = {family: _built_in(family) for family in FAMILIES}
    parts = [_INTRODUCTION]
    for family, specs in families.items():
        links = ", ".join(f"[{name}](#{name}-{family})" for name in specs)
        parts.append(f"- **{family.capitalize()}s:** {links}")
    parts.append(
        "- **Also:** [window](#window), [checkpoint](#checkpoint), [functions](#functions)"
    )
    for family, specs in families.items():
        parts.append(f"\n## {family.capitalize()}s")
        for name, spec in specs.items():
            parts += _section(f"### `{name}` {family}", spec)
    parts += [*_section("## window", Window), *_section("## checkpoint", CheckpointOptions)]
    parts.append("\n## Functions\n\nFor [expressions](expressions.md).\n")
    parts.append("| function | gives |\n|---|---|")
    for name, function in sorted(FUNCTIONS.items()):
        parts.append(
            f"| `{name}({', '.join(signature(function).parameters)})` | {function.__doc__} |"
        )
    return "\n".join(parts) + "\n"


def _built_in(family: str) -> dict[str, type[Options]]:
    specs = registry.every(family).items()
    return {name: spec for name, spec in specs if spec.__module__.startswith("streampipe.")}


def _section(title: str, spec: type[Options]) -> Iterator[str]:
    yield f"\n{title}\n\n{cleandoc(spec.__doc__ or '')}"
    if not fields(spec):
        return
    yield "\n| option | type | default | meaning |\n|---|---|---|---|"
    schemas = json_schema(spec)["properties"]
    own = vars(spec).get("__annotations__", {})
    for each in sorted(
        fields(spec), key=lambda each: (_default(each) != "required", each.name not in own)
    ):
        meaning = each.metadata["description"].replace("|", "\\|")
        yield f"| `{each.name}` | {_type(schemas[each.name])} | {_default(each)} | {meaning} |"


def _default(declared: Field[Any]) -> str:
    if declared.default is MISSING:
        return "required" if declared.default_factory is MISSING else ""
    return "" if declared.default in (None, ()) else f"`{json.dumps(declared.default)}`"


def _type(schema: dict[str, Any]) -> str:
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        named = (_type(choice) for choice in choices if choice.get("type") != "null")
        return " or ".join(dict.fromkeys(named))
    if "enum" in schema:
        return ", ".join(f"`{choice}`" for choice in schema["enum"])
    if schema.get("format") == "duration" or schema.get("type") == ["string", "number"]:
        return "duration"
    kinds = schema.get("type", "Python object")
    names = [_TYPE_NAMES.get(kind, kind) for kind in ([kinds] if isinstance(kinds, str) else kinds)]
    limits = [f"{sign} {schema[key]:,.12g}" for key, sign in _LIMITS.items() if key in schema]
    return " ".join([" or ".join(names), ", ".join(limits)]).strip()


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="rewrite both pages in ./docs")
    if not parser.parse_args().write:
        print(reference(), end="")
        return
    if not Path("docs/reference.md").exists():
        parser.error("there is no docs/reference.md here. Run this from the top of the repository.")
    Path("docs/reference.md").write_text(reference(), encoding="utf-8")
    Path("docs/python.md").write_text(python_reference(), encoding="utf-8")


if __name__ == "__main__":
    main()
