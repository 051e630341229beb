"""Validators for classes of options, built on pydantic's core.

Importing the rest of pydantic takes as long as reading four million packets. So the types that
options commonly have are translated here, and pydantic is loaded only for any other.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from functools import partial
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic_core import SchemaValidator, core_schema

from streampipe.component.options import Checked, Options

_PLAIN: dict[Any, Any] = {
    str: core_schema.str_schema,
    int: core_schema.int_schema,
    float: partial(core_schema.float_schema, allow_inf_nan=False),
    bool: core_schema.bool_schema,
    Any: core_schema.any_schema,
}
_LIMITS = ("ge", "gt", "le", "lt", "min_length", "max_length")
_validators: dict[type[Options], SchemaValidator] = {}


def validator(spec: type[Options]) -> SchemaValidator:
    """Checks a mapping of the options that were given, and returns their converted values."""
    if spec not in _validators:
        types = {each.name: each.type for each in fields(spec)}
        if any(isinstance(declared, str) for declared in types.values()):
            types = get_type_hints(spec, include_extras=True)
        keys = {
            each.name: core_schema.typed_dict_field(
                _schema(
                    types[each.name], {k: each.metadata[k] for k in _LIMITS if k in each.metadata}
                ),
                required=each.default is MISSING and each.default_factory is MISSING,
            )
            for each in fields(spec)
        }
        _validators[spec] = SchemaValidator(core_schema.typed_dict_schema(keys))
    return _validators[spec]


def _schema(declared: Any, limits: dict[str, Any]) -> Any:
    origin, arguments = get_origin(declared), get_args(declared)
    if origin is Annotated and isinstance(arguments[-1], Checked):
        return core_schema.no_info_plain_validator_function(arguments[-1].convert)
    if origin in (Union, UnionType):
        choices = [_schema(each, limits) for each in arguments if each is not NoneType]
        either = choices[0] if len(choices) == 1 else core_schema.union_schema(choices)
        return core_schema.nullable_schema(either) if NoneType in arguments else either
    if origin is Literal:
        return core_schema.literal_schema(list(arguments))
    if origin is list:
        return {**core_schema.list_schema(_schema(arguments[0], {})), **limits}
    if origin in (dict, Mapping):
        return {**core_schema.dict_schema(*(_schema(each, {}) for each in arguments)), **limits}
    if origin is None and declared in _PLAIN:
        return {**_PLAIN[declared](), **limits}

    from pydantic import Field, TypeAdapter

    limited: Any = Annotated[declared, Field(**limits)]
    return TypeAdapter(limited).core_schema
