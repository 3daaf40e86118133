"""The stand-in for a user's Python object that a saved study holds only by name."""

from dataclasses import dataclass
from typing import Any, NoReturn

from torchcal.errors import InputError
from torchcal.study.wording import listing, quote


@dataclass(frozen=True)
class MissingObject:
    name: str
    type_name: str

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise missing_objects_error([self])


def missing_objects_error(missing: list[MissingObject]) -> InputError:
    named = listing((f"{quote(item.name)} ({item.type_name})" for item in missing), len(missing))
    example = ", ".join(f"{quote(item.name)}: ..." for item in missing)
    return InputError(
        f"This needs your own {named}, which a saved result holds only by name.\n"
        f"Open the result in Python with torchcal.load(DIR, objects={{{example}}})."
    )


def type_name(value: Any) -> str:
    if isinstance(value, MissingObject):
        return value.type_name
    return str(getattr(value, "__name__", type(value).__name__))
