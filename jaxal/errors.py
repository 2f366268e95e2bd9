"""The exceptions that jaxal raises on purpose."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names it and the cure."""


class RunError(RuntimeError):
    """The input was fine, but the work could not go on: a full disk, a lost cluster."""
