"""The package's exceptions and warnings."""


class Error(Exception):
    """The base of every failure. The message names the place and the remedy."""


class InputError(Error, ValueError):
    """A problem, a setting, an array or a run folder cannot be used."""


class DeviceError(Error, RuntimeError):
    """There is no usable GPU, or the device failed."""


class DivergedError(Error, ArithmeticError):
    """The equations blew up or left a function's domain."""


class ConvergenceWarning(UserWarning):
    """A solve ended outside its tolerance. The message says what to change."""


class ProblemWarning(UserWarning):
    """A problem or a request is valid, but may not be what was meant."""
