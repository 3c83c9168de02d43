"""Counting what XLA compiles, whoever asked for it."""

import contextlib

import jax

_seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: _seen.append(event))


@contextlib.contextmanager
def compilations():
    """Gives a function that counts them from here on."""
    start = len(_seen)
    yield lambda: _seen[start:].count("/jax/core/compile/backend_compile_duration")
