"""One launch each, for the small compounds of array calls that estimators make most often."""

from typing import Any


class Fused:
    """CuPy's array namespace, with these kernels added. It has no ``vecdot`` of its own."""

    def __init__(self, cp: Any, namespace: Any) -> None:
        self._namespace = namespace
        self._dot = cp.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "vecdot")
        self.positive_power = cp.ElementwiseKernel(
            "T x, T power",
            "T y",
            "y = !(x > 0) ? 0 : power > 0 ? sqrt(x) : power == -1 ? 1 / x : 1 / sqrt(x)",
            "positive_power",
        )
        self.clamped_take = cp.ElementwiseKernel(
            "raw T flat, I index, int64 last",
            "T y",
            "y = flat[index < 0 ? 0 : index > last ? last : (long long)index]",
            "clamped_take",
        )

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, thing := getattr(self._namespace, name))
        return thing

    def vecdot(self, left: Any, right: Any) -> Any:
        dtype = self.result_type(left, right)
        return self._dot(left.astype(dtype, copy=False), right.astype(dtype, copy=False), axis=-1)
