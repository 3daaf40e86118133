"""What every check gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One verdict. The message says what was found and where, and if it is not ok, what to do next."""

    ok: bool
    message: str

    def joined(self, other: "Check") -> "Check":
        """One verdict from two parts of a check. If it is not ok, it speaks only of the faults."""
        ok = self.ok and other.ok
        return Check(ok, " ".join(part.message for part in (self, other) if part.ok == ok))
