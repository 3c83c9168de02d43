"""The one error that both layers raise."""


class InputError(ValueError):
    """An argument, file or setting that cannot be used. The message names the cause and a fix."""

    __module__ = "covgpu"
