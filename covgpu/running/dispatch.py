"""``estimate``: any method by name, with the options that all of them share."""

import functools
import inspect
import numbers
from typing import Any

from covgpu.errors import InputError
from covgpu.estimators import own
from covgpu.estimators.own import Method
from covgpu.estimators.runner import PLANNERS, execute, finish
from covgpu.intraday.jumps import without_jumps
from covgpu.results import Estimate, derived, joining, matrix_of
from covgpu.support import arguments
from covgpu.ticks import Ticks, panel_of

DEFAULTS = ("spectral", "factor_model")
WIDE = 200
"""From so many assets on, the default is the second. docs/accuracy.md has the measurements."""


def checked_method(method: Method) -> Method:
    """The name of one of ours, or else a function."""
    if callable(method):
        ours = str(getattr(method, "__module__", "")).startswith("covgpu.")
        name = getattr(method, "__name__", "")
        return name if ours and name in PLANNERS else method
    if isinstance(method, str) and ":" in method:
        return checked_method(own.imported(method))
    name = method.replace("-", "_") if isinstance(method, str) else method
    return arguments.choice("method", name, ("auto", *sorted(PLANNERS)))


def method_arguments(method: str) -> list[str]:
    return list(inspect.signature(PLANNERS[method]).parameters)[1:]


def resolve(method: Method, options: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """The method that a call means, and its checked arguments. The default stays ``"auto"``."""
    if callable(name := checked_method(method)):
        own.check_arguments(name, options)
        # Only numbers and text can be kept as params; the function takes the rest with it.
        plain = {k: v for k, v in options.items() if isinstance(v, numbers.Real | str)}
        return functools.partial(name, **options), plain
    if name == "auto":
        if options.keys() <= set(method_arguments("spectral")):
            return name, options
        if "factors" not in options:
            name, options = "fourier", {"stamp": "mid", **options}
        else:
            name = "factor_model" if "max_cut" in options else "factor_fourier"
    check_arguments(name, options)
    return name, options


def for_ticks(method: Method, ticks: Ticks) -> Method:
    """A resolved method, with the default settled by the number of assets."""
    return DEFAULTS[panel_of(ticks).shape[1] >= WIDE] if method == "auto" else method


def check_arguments(method: str, options: dict[str, Any]) -> None:
    accepted = method_arguments(method)
    for option in options.keys() - set(accepted):
        owners = [name for name in sorted(PLANNERS) if option in method_arguments(name)]
        hint = f" For {option}, set method to {' or '.join(owners)}." if owners else ""
        raise InputError(
            f"{method} has no argument {option!r}; it takes {', '.join(accepted)}.{hint}"
        )


def estimate(
    ticks: Ticks,
    *,
    method: Method = "auto",
    overnight: bool = False,
    jumps: str = "keep",
    client: Any = None,
    **options: Any,
) -> Estimate:
    """The covariance of log returns over each window.

    The default is ``spectral``, or from 200 assets on, ``factor_model``. Both are positive definite
    and tuned from the data. With no method, the arguments of ``fourier`` choose that, with midpoint
    stamps, and ``factors`` without ``max_cut`` chooses ``factor_fourier``.

    Args:
        ticks: one window, or a batch, on any backend.
        method: the name of any estimator; or your own function from a batch of ticks to
            ``(B, d, d)`` matrices, or its name as ``"package.module:function"``.
        overnight: add the outer product of the close-to-open returns to each window after the
            first.
        jumps: ``"keep"``, or ``"remove"`` to cut out what ``find_jumps`` finds first.
        client: a Dask client, which shares out the windows, or the columns of a single window.
        **options: the method's own arguments.

    Returns:
        An ``Estimate``, not annualised. An asset with too few ticks is NaN, with a ``GapWarning``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.estimate(ticks).corr.round(2)
        array([[1.  , 0.34, 0.45],
               [0.34, 1.  , 0.46],
               [0.45, 0.46, 1.  ]])
    """
    overnight, (name, options) = arguments.flag("overnight", overnight), resolve(method, options)
    result = run(ticks, name, options, jumps, client)
    if overnight and matrix_of(result).is_traced:
        raise InputError("overnight=True needs prices that JAX is not tracing; leave it out.")
    if overnight:
        result = joining.with_nights(result, reuse=True)
        joining.review(result, splits=False)
    return result


def run(
    ticks: Ticks,
    method: Method,
    options: dict[str, Any],
    jumps: str,
    client: Any = None,
    remote: str | None = None,
) -> Estimate:
    """A resolved method, here or on a cluster whose backend is ``remote``."""
    method, used = for_ticks(method, ticks), without_jumps(ticks, jumps)
    if client is None:
        plan = own.planner(method)(used, **options)
        result = finish(used, own.name_of(method), plan, execute(used, plan))
    else:
        from covgpu.running.cluster import estimate_on

        result = estimate_on(client, used, method, options, remote)
    return result if jumps == "keep" else derived.without_jumps(result, ticks)
