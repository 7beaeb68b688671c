"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Bad data or options. The message names the cause and the remedy; commands exit 2 on it."""
