"""``Holdings``: a portfolio, with its unit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

LEVERAGE = 10
"""Bare numbers whose sizes sum to more than this are no fractions of a book."""


@dataclass(frozen=True, eq=False)
class Holdings(Mapping[str, float]):
    """Each symbol's amount, which is negative for a short."""

    _amounts: dict[str, float]
    unit: str
    """``"fraction"`` or ``"money"``."""
    cash: float = 0.0

    def __getitem__(self, symbol: str) -> float:
        return self._amounts[symbol]

    def __iter__(self) -> Iterator[str]:
        return iter(self._amounts)

    def __len__(self) -> int:
        return len(self._amounts)

    @property
    def total(self) -> float:
        """The book, of which risks are shares: its net worth, or with shorts at least its gross."""
        if self.unit == "fraction":
            return 1.0
        net, gross = sum(self.values()) + self.cash, sum(map(abs, self.values()))
        return net if net > 0 and min(self.values()) >= 0 else max(net, gross)

    def risk_text(self, risk: float) -> str:
        """An amount in this unit, as a share of the book, and as money if it is that."""
        if self.unit == "fraction":
            return f"{risk:.3%}"
        return f"{risk:,.2f} ({risk / self.total:.3%} of the book's {self.total:,.0f})"
