"""The error that reaches a user as one line."""


class CatslamError(Exception):
    """A fault in the input or the set-up. The message names the cause and the fix."""
