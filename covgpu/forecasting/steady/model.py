"""What the two forms share: the paces, the horizon, the variances, and known groups."""

from abc import ABC, abstractmethod

import numpy as np

from covgpu.forecasting.filters import Prediction
from covgpu.forecasting.history import History
from covgpu.forecasting.steady.days import Days
from covgpu.results import Factors
from covgpu_backends import Array, Floats, Ints

WEEK = 5
"""In days: a trial's length, a collapse's age, and the wait between cuts of a wide average."""


class Steady(ABC):
    """``step`` takes in the days up to ``end``, and ``predict`` leaves the state as it is.

    ``groups`` numbers each asset's group from zero, with -1 for none.
    """

    def __init__(self, history: History, horizon: int, groups: Ints, *, quick: bool) -> None:
        self.history, self.days, self.settings = history, Days(history), history.settings
        self.groups, self.quick, settings = groups, quick, history.settings
        half_lives = settings.auto_half_lives if quick else settings.steady_half_lives
        shares = settings.auto_shares if quick else settings.steady_shares
        self.half_lives = np.array([*half_lives, settings.slow])
        self.shares = np.array([*shares, 1 - sum(shares)])
        spans = np.c_[[*half_lives, settings.speeds[-1]]]
        first, second, self.lasting = np.mean(
            (1 + np.arange(horizon) / spans) ** -settings.fading, 1
        )
        """The share of each variance's departure from the usual that the coming days keep."""
        first *= shares[0]  # (13): what fades from one average passes to the next
        second *= sum(shares) - first
        self.coming = np.array([first, second, 1 - first - second])
        self.init()

    @abstractmethod
    def init(self) -> None: ...

    @abstractmethod
    def step(self, end: int) -> None: ...

    @abstractmethod
    def nothing(self) -> Array | Factors:
        """The forecast in which every asset is absent."""

    @abstractmethod
    def predict(self, end: int, assets: Ints, market: Floats, own: Floats) -> Array | Factors:
        """From two forecasts of the listed ``assets``' variances. ``market`` sets their level."""

    def at(self, end: int, har: Floats | None = None) -> Prediction:
        """``har`` is another model's forecast of each asset's variance for the next day."""
        self.step(end)
        days, settings, assets = self.days, self.settings, self.history.assets(end)
        if not assets.size:
            return Prediction(self.nothing(), 1.0)
        own = days.tomorrow[end - 1] if har is None else har
        plain = days.mean(days.variances, settings.recent_half_life, end)
        own = own + settings.recent * (plain - own)
        both = np.array([days.tomorrow[end - 1], own]) ** self.lasting
        if self.lasting < 1:
            both *= days.mean(days.variances, settings.usual, end) ** (1 - self.lasting)
        decays = 0.5 ** (1 / self.half_lives)
        firsts = self.coming * (1 - decays)
        effective = 1 / (firsts @ (1 / (1 - np.outer(decays, decays))) @ firsts)
        return Prediction(self.predict(end, assets, *both[:, assets]), min(effective, end))

    def collapse(self, change: Floats, end: int, assets: Ints) -> Floats:
        """(15): the part of a change in log variance that is a great fall, and a week old."""
        week = self.days.tomorrow[max(end - WEEK, 0) : end, assets]
        lasting = change + np.log(week.max(axis=0) / week[-1])
        return np.asarray(change * np.clip(-lasting / self.settings.collapse - 1, 0, 1))

    def members(self, assets: Ints) -> Floats:
        """``(d, G)``: one where an asset is in a group."""
        return np.asarray(1.0 * (self.groups[assets, None] == np.arange(self.groups.max() + 1)))

    def lacking(self, members: Floats, measured: Floats, foreseen: Floats) -> Floats:
        """(23): loadings that make up each group's correlation, from two sums over its pairs."""
        pairs = members.sum(axis=0) * (members.sum(axis=0) - 1)
        return np.asarray(
            members * np.sqrt(np.maximum(measured - foreseen, 0) / np.maximum(pairs, 1))
        )
