"""The errors that reach users as one message, with no traceback."""


class MfvdmError(Exception):
    """A fault that the user can mend. The message names the file or option, the value and the fix."""


class OptionError(MfvdmError):
    """A wrong call: an option out of range, or options that contradict each other."""
