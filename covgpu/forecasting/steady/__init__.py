"""The models ``"steady"`` and ``"auto"``. Numbers in brackets are docs/forecast-equations.md's."""

from covgpu.forecasting.steady.model import QUICK, STEADY, Steady

__all__ = ["QUICK", "STEADY", "Steady"]
