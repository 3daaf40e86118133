"""The exceptions and the warning that torchcal raises on purpose."""


class TorchcalError(Exception):
    """A failure whose message is written for the user, and needs no traceback."""


class InputError(TorchcalError, ValueError):
    """A table, study file or argument cannot be used. The command line exits with status 2."""


class TorchcalWarning(UserWarning):
    """Something that the user should know before trusting a result."""
