"""Checking `-p NAME VALUE` against the annotated names in a chapter's `parameters` cell."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from battnb.errors import InputError
from battnb.running.chapters import Chapter, tags

WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
SET_BY_RUNNER = ("data", "read_options", "model")  # from flags of their own, not from -p
DESCRIPTIONS = {"bool": "true or false", "int": "a whole number", "float": "a finite number", "str": "text"}


@dataclass(frozen=True)
class Parameter:
    annotation: str  # bool, int, float or str, alone, in `list[...]`, or with `| None`
    default: Any

    def convert(self, value: Any) -> Any:
        """`value` as this parameter's type. Text is parsed; a list is separated by commas."""
        kind = self.annotation.removesuffix(" | None")
        if kind != self.annotation and (value is None or str(value).lower() == "none"):
            return None
        if not kind.startswith("list["):
            return _scalar(kind, value)
        if isinstance(value, str):
            value = [part.strip() for part in value.split(",") if part.strip()]
        return [_scalar(kind[5:-1], part) for part in (value if isinstance(value, list | tuple) else [value])]


def _scalar(kind: str, value: Any) -> Any:
    text = isinstance(value, str)
    number = isinstance(value, Real) and not isinstance(value, bool)
    try:
        if kind == "str" and text:
            return value
        if kind == "bool" and (text or isinstance(value, bool)):
            return WORDS[str(value).lower()]
        if kind == "int" and (text or (number and isinstance(value, Integral))):
            return int(value)
        if kind == "float" and (text or number) and math.isfinite(float(value)):
            return float(value)
    except (KeyError, ValueError):
        pass
    raise ValueError(DESCRIPTIONS[kind])


def declared(chapter: Chapter) -> dict[str, Parameter]:
    source = "\n".join(cell.source for cell in chapter.notebook().cells if "parameters" in tags(cell))
    return {
        ast.unparse(node.target): Parameter(ast.unparse(node.annotation), ast.literal_eval(node.value))
        for node in ast.parse(source).body
        if isinstance(node, ast.AnnAssign)
        and node.value is not None
        and ast.unparse(node.target) not in SET_BY_RUNNER
    }


def checked(chapter: Chapter, given: Mapping[str, Any]) -> dict[str, Any]:
    """The given parameters with their declared types, or an error that lists the valid ones."""
    known = declared(chapter)
    valid = "Valid names: " + ", ".join(f"{name} ({known[name].annotation})" for name in known)
    converted = {}
    for name, value in given.items():
        if name not in known:
            raise InputError(f"{chapter.name} has no parameter {name!r}. {valid}")
        try:
            converted[name] = known[name].convert(value)
        except ValueError as wanted:
            raise InputError(f"{name} takes {wanted}, not {value!r}. {valid}") from None
    return converted
