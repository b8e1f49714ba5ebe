"""The errors and warnings meant for users; each error carries its exit status."""


class WromError(Exception):
    """The work failed for the reason in the message."""

    exit_status = 1


class InputError(WromError, ValueError):
    """A study, file or argument is wrong. The message names it and the way out."""

    exit_status = 2


class Interrupted(WromError):
    """A signal stopped the run. Its work is checkpointed, and the same call resumes it."""

    exit_status = 75


class WromWarning(UserWarning):
    """The work goes on, but its result may not be what was wanted."""
