"""What every check gives."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Check:
    """One verdict. The message says what was found and where, and if it is not ok, what to do next.

    Attributes:
        judged: False if the check could not be made. It is then ok, and the result warns of it.
    """

    ok: bool
    message: str
    judged: bool | None = field(default=None, kw_only=True)

    @classmethod
    def not_judged(cls, reason: str) -> "Check":
        """A check that has nothing to go on, for a reason that is a sentence."""
        return cls(True, f"Not judged: {reason}", judged=False)

    def joined(self, other: "Check") -> "Check":
        """One verdict from two parts of a check. If it is not ok, it speaks only of the faults."""
        ok = self.ok and other.ok
        parts = [part for part in (self, other) if part.ok == ok]
        judged = False if any(part.judged is False for part in parts) else None
        return Check(ok, " ".join(part.message for part in parts), judged=judged)
