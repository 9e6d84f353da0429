"""The errors that reach users as one message, with no traceback."""


class MfvdmError(Exception):
    """A problem that the user can put right. The command exits with status 1.

    The message names the file or option, the value that was found, and what to do about it.
    """


class OptionError(MfvdmError):
    """An option that is out of range, or options that contradict each other. The exit status is 2."""
