"""The facts of a config, read from the JSON Schema that `streampipe schema` prints."""

import json

from tests.release.running import command

_LIMITS = {
    "least": (min, "minimum", "exclusiveMinimum"),
    "most": (max, "maximum", "exclusiveMaximum"),
}


def yaml_facts():
    schema = json.loads(command("schema"))
    yield ("yaml",), {}
    yield from _options(("yaml",), schema, schema)


def _options(path, group, root):
    for name, schema in group.get("properties", {}).items():
        if name == "type":
            continue
        forms = list(_forms(schema, root))
        # A mapping from the user's own names, such as `metrics`, is described by its values.
        values = [form.get("additionalProperties") for form in forms]
        forms += [form for each in values if isinstance(each, dict) for form in _forms(each, root)]
        about = _accepted(forms) | ({"default": schema["default"]} if "default" in schema else {})
        if name in group.get("required", ()):
            about["required"] = True
        yield (*path, name), about
        for form in forms:
            if kind := _type_name(form):
                # Every source has the same formats, so each family is listed once.
                yield ("yaml", name, kind), {}
                yield from _options(("yaml", name, kind), form, root)
            else:
                yield from _options((*path, name), form, root)


def _forms(schema, root):
    """Each way to write a value, and to write an item if it is a list."""
    if "$ref" in schema:
        schema = root["$defs"][schema["$ref"].rpartition("/")[2]]
    yield schema
    for key in ("anyOf", "oneOf", "allOf"):
        for choice in schema.get(key, ()):
            yield from _forms(choice, root)
    if isinstance(schema.get("items"), dict):
        yield from _forms(schema["items"], root)


def _type_name(form):
    return form.get("properties", {}).get("type", {}).get("const")


def _accepted(forms):
    types, choices = set(), set()
    for form in forms:
        named = form.get("type", [])
        types.update([named] if isinstance(named, str) else named)
        choices.update(form.get("enum", ()), filter(None, [form.get("const"), _type_name(form)]))
    if "number" in types:
        types.add("integer")
    about = {"types": sorted(types), "choices": sorted(choices, key=str)}
    about = {key: listed for key, listed in about.items() if listed}
    for limit, (widest, *keys) in _LIMITS.items():
        if found := [form[key] for form in forms for key in keys if key in form]:
            about[limit] = widest(found)
    return about
