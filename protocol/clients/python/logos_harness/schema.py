"""A tool's input, read from its function's signature."""

from __future__ import annotations

import inspect
import types
from typing import Any, Callable, Literal, Optional, Union, get_args, get_origin, get_type_hints

from .values import Message

JSON_TYPES: dict[Any, str] = {
    str: "string",
    int: "integer",
    float: "number",
    bool: "boolean",
    list: "array",
    dict: "object",
    type(None): "null",
}


class Signature:
    def __init__(self, function: Callable[..., Any], context_type: type) -> None:
        hints = get_type_hints(function)
        parameters = inspect.signature(function).parameters.values()
        wanted = (context_type, Optional[context_type])
        #: The parameter that receives the context, if there is one.
        self.context = next((p.name for p in parameters if hints.get(p.name) in wanted), None)
        given = [p for p in parameters if p.name != self.context and p.kind != p.VAR_KEYWORD]
        self.schema: Message = {
            "type": "object",
            "properties": {p.name: _schema_of(hints.get(p.name)) for p in given},
            "required": [p.name for p in given if p.default is p.empty],
            "additionalProperties": any(p.kind == p.VAR_KEYWORD for p in parameters),
        }

    def find_error(self, args: Any) -> str | None:
        if not isinstance(args, dict):
            return "expected an object"
        for name in self.schema["required"]:
            if name not in args:
                return f"{name}: it is missing"
        for name, value in args.items():
            schema = self.schema["properties"].get(name)
            if schema is None and not self.schema["additionalProperties"]:
                return f"{name}: there is no such argument"
            if schema and not _fits(value, schema):
                return f"{name}: expected {schema}"
        return None


def _schema_of(hint: Any) -> Message:
    """Returns the schema of a type hint. A hint that JSON has no type for allows any value."""
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin in (Union, getattr(types, "UnionType", Union)):
        return {"anyOf": [_schema_of(argument) for argument in arguments]}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is dict and arguments:
        return {"type": "object", "additionalProperties": _schema_of(arguments[1])}
    if origin is list:
        return {"type": "array", "items": _schema_of(arguments[0] if arguments else None)}
    return {"type": JSON_TYPES[origin]} if origin in JSON_TYPES else {}


def _fits(value: Any, schema: Message) -> bool:
    if "anyOf" in schema:
        return any(_fits(value, each) for each in schema["anyOf"])
    if "enum" in schema:
        return value in schema["enum"]
    found = JSON_TYPES[type(value)]
    wanted = schema.get("type", found)
    if found != wanted:
        return (found, wanted) == ("integer", "number")
    if "additionalProperties" in schema:
        return all(_fits(item, schema["additionalProperties"]) for item in value.values())
    return "items" not in schema or all(_fits(item, schema["items"]) for item in value)
