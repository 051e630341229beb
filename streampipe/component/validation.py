"""Checks a user's options, from YAML or from Python, and words the first mistake plainly."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from streampipe.component import registry
from streampipe.component.options import Options
from streampipe.errors import ConfigError, OptionError, suggest

Spec = TypeVar("Spec", bound=Options)


def validate(spec: type[Spec], given: Any) -> Spec:
    """Options of class `spec` from a mapping or an unchecked instance. Raises `OptionError`."""
    from pydantic_core import ValidationError

    from streampipe.component.core_schemas import validator

    names = [declared.name for declared in fields(spec)]
    if isinstance(given, Mapping):
        for key in given:
            if key not in names:
                owner = f" of {spec.type_name}" if spec.type_name else " here"
                problem = f'"{key}" is not an option{owner}. {suggest(str(key), names)}'
                raise OptionError((key,), problem)
    elif isinstance(given, spec):
        given = {
            each.name: getattr(given, each.name)
            for each in fields(spec)
            if getattr(given, each.name) is not each.default
        }
    else:
        raise OptionError((), f"give options, such as {{{names[0]}: ...}}, not {given!r:.60}")
    try:
        checked = spec(**validator(spec).validate_python(given))
    except ValidationError as error:
        raise _plainly(spec, error.errors()[0]) from None
    checked.check()
    return checked


def validate_component(family: str, given: Any) -> Any:
    """The options of the component that `given` names as its `type`, or is an instance of."""
    if isinstance(given, Options) and given.family == family:
        return validate(type(given), given)
    if not isinstance(given, Mapping) or not isinstance(given.get("type"), str):
        known = ", ".join(registry.every(family))
        raise OptionError((), f"give a type, as in {{type: NAME}}. The {family}s are: {known}.")
    try:
        spec = registry.find(family, given["type"])
    except ConfigError as error:
        raise OptionError("type", str(error)) from error.__cause__
    return validate(spec, {key: value for key, value in given.items() if key != "type"})


def json_schema(spec: type[Options], **extra_keys: Any) -> dict[str, Any]:
    """The JSON Schema of a class of options. A component's includes its `type`."""
    from pydantic import TypeAdapter
    from pydantic.json_schema import GenerateJsonSchema

    class WithoutTitles(GenerateJsonSchema):
        ignored_warning_kinds = {"non-serializable-default", "skipped-choice"}  # noqa: RUF012

        def field_title_should_be_set(self, schema: Any) -> bool:
            return False

    nested = TypeAdapter(spec).json_schema(schema_generator=WithoutTitles)
    schema: dict[str, Any] = _inlined(nested, nested.pop("$defs", {}))
    if spec.type_name:
        extra_keys = {"type": {"const": spec.type_name}, **extra_keys}
    schema["properties"] = {**extra_keys, **schema["properties"]}
    schema["required"] = [*extra_keys, *schema.get("required", [])]
    return schema


def family_schema(family: str, **extra_keys: Any) -> dict[str, Any]:
    return {"oneOf": [json_schema(spec, **extra_keys) for spec in registry.every(family).values()]}


def _inlined(schema: Any, definitions: dict[str, Any]) -> Any:
    """Without references, so that schemas can be nested in one another."""
    if isinstance(schema, list):
        return [_inlined(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    schema = dict(schema)
    if "$ref" in schema:
        schema = {**definitions[schema.pop("$ref").rpartition("/")[2]], **schema}
    return {key: _inlined(value, definitions) for key, value in schema.items()}


def _plainly(spec: type[Options], error: Any) -> OptionError:
    path = tuple(error["loc"])
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, OptionError):
        return cause.under(*path)
    if cause is not None:
        return OptionError(path, str(cause))
    declared = next((each for each in fields(spec) if path and each.name == path[0]), None)
    if error["type"] == "missing" and declared and len(path) == 1:
        return OptionError(path, f"this option is required. {declared.metadata['description']}")
    shown = f", not {error['input']!r:.60}" if declared and declared.repr else ""
    problem = error["msg"].removeprefix("Input ").replace(" after validation", "")
    return OptionError(
        path, problem[0].lower() + problem[1:] + ("" if ", not" in problem else shown)
    )
