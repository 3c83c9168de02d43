"""Every primitive in the plain array API: its definition, and each backend's fallback."""

from covgpu_backends.portable.backend import Backend, Steps, Term

__all__ = ["Backend", "Steps", "Term"]
