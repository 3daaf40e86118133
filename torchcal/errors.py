"""The exceptions and the warning that torchcal raises on purpose."""


class TorchcalError(Exception):
    """A failure whose message is written for the user, and needs no traceback."""


class InputError(TorchcalError, ValueError):
    """A table, study file or argument cannot be used. The command line exits with status 2."""


class UnsampledLikelihoodError(InputError):
    """A user's likelihood has a density and cannot be sampled, and something needs its samples."""


class TorchcalWarning(UserWarning):
    """Something that the user should know before trusting a result."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an allocation failed, here or in the error's cause. On the CPU, torch raises a plain RuntimeError."""
    if error is None:
        return False
    signs = ("DefaultCPUAllocator", "bad_alloc", "bad allocation", "out of memory", "_ALLOC_FAILED")
    by_torch = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return by_torch or isinstance(error, MemoryError) or is_out_of_memory(error.__cause__)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which the command line unwinds as it does Ctrl-C."""
