"""Frozen dataclasses to plain trees of dicts, lists and arrays, and back."""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

from pydantic import ConfigDict, TypeAdapter

Record = TypeVar("Record")


def to_tree(record: Any) -> Any:
    """A field that holds its default of None is left out. Arrays and tensors are not copied."""
    if is_dataclass(record):
        values = ((field, getattr(record, field.name)) for field in fields(record))
        return {f.name: to_tree(value) for f, value in values if value is not None or f.default is not None}
    if isinstance(record, dict):
        return {key: to_tree(value) for key, value in record.items()}
    return [to_tree(value) for value in record] if isinstance(record, list | tuple) else record


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # Only a type that is no dataclass may be given a configuration, hence the tuple.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def from_tree(kind: type[Record], tree: Any) -> Record:
    """The inverse of `to_tree`. Raises `ValueError` if the tree is not of this kind."""
    record: Record = _adapter(kind).validate_python((tree,))[0]  # type: ignore[arg-type]
    return record
