"""What every check gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One verdict. The message says what was found and where, and if it is not ok, what to do next."""

    ok: bool
    message: str
