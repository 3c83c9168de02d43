"""The one error that both layers raise."""


class InputError(ValueError):
    """An argument, file or setting that cannot be used. The message names the cause and a fix.

    Examples:
        >>> try:
        ...     cg.read_ticks("nothing.csv")
        ... except cg.InputError as error:
        ...     print(error)
        There is no file, folder or match for nothing.csv; check the path.
    """

    __module__ = "covgpu"
