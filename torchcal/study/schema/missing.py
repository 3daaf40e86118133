"""What stands in a loaded study for one of the user's Python objects that was not passed again."""

from dataclasses import dataclass
from typing import Any, NoReturn

from torchcal.errors import InputError
from torchcal.wording import listing, quote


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
        f"This needs your own {named}, which a saved result does not hold the code of.\n"
        f"Open the result in Python with torchcal.load(DIR, objects={{{example}}})."
    )
