"""Why a run gave nothing usable."""


class Fault(Exception):
    """The message is the run's reason.

    Attributes:
        absent: What the run did not give at all, where no run giving it would mean a wrong set-up.
        blatant: Whether that is much likelier than a run that went wrong.
        advice: What to change, if it is the set-up.
    """

    def __init__(self, reason: str, absent: str = "", blatant: bool = False, advice: str = "") -> None:
        super().__init__(reason)
        self.absent = absent
        self.blatant = blatant
        self.advice = advice
