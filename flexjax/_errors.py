"""The error raised for anything a user can put right."""


class InputError(ValueError):
    """Bad input. The message names the cause and the place."""
