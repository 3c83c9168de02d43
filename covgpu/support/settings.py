"""Process-wide settings."""

from covgpu.support import arguments
from covgpu_backends.settings import parse_size, settings


def configure(*, working_memory: int | str | None = None, threads: int | str | None = None) -> None:
    """Set limits for this process. Neither changes a result.

    ``None`` leaves a setting as it is, and ``"auto"`` restores its default.

    Args:
        working_memory: a bound on the temporary arrays of one block of work: bytes, or text like
            ``"2GB"``. By default, half of the device's free memory.
        threads: a bound on the CPU kernels. By default, every core.

    Examples:
        >>> cg.configure(working_memory="2GB", threads=2)
    """
    if working_memory is not None:
        automatic = arguments.is_auto(working_memory)
        settings.working_memory = None if automatic else parse_size(working_memory)
    if threads is not None:
        automatic = arguments.is_auto(threads)
        settings.threads = None if automatic else arguments.count("threads", threads, 1, 4096)
