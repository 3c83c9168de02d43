"""Every primitive in the plain array API: its definition, and each backend's fallback."""

from covgpu_backends.portable.backend import Backend, Term

__all__ = ["Backend", "Term"]
