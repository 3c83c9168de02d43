"""The page's figures and tables, which ``page.html`` lays out."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from covgpu import plots
from covgpu.errors import DataWarning, InputError, withheld
from covgpu.forecasting import backtest, forecast
from covgpu.forecasting.history import MONTH, History
from covgpu.holdings.book import Holdings
from covgpu.plots import risk
from covgpu.report.doubts import doubts
from covgpu.results import Estimate, derived, host_cov, portfolios

_YEAR, _CELLS = 250, 30e6
"""Past forecasts go back a year, or as far as so many of their entries allow."""
_SHOWN = 12


def page(
    history: Estimate,
    portfolio: Holdings | None,
    benchmark: Holdings | None,
    model: str,
    overnight: bool,
    periods: float,
    said: Sequence[DataWarning],
) -> str:
    """With no ``portfolio``, the minimum-variance one. ``said`` is what reading warned of."""
    with withheld() as warned:
        past = History(derived.on_host(history), overnight)
        history = past.estimate
        ahead = forecast(history, model)
        held = portfolios.holdings(portfolio or ahead.weights(), history.symbols, 1)[0]
        money = portfolio.total if portfolio and portfolio.unit == "money" else None
        held, daily = held / (money or 1), history.periods**-0.5
        table = portfolios.table(ahead, held).sort("contribution", descending=True)
        table = table.with_columns(table["volatility"] * daily)
        values: dict[str, Any] = {
            "history": history,
            "ahead": ahead,
            "own": portfolio is not None,
            "risk": float(ahead.risk(held)) * daily,
            "money": money,
            "tracking": benchmark and float(ahead.risk(held, benchmark=benchmark)) * daily,
            "periods": periods if history.periods == 1 else history.periods,
            "top": table.head(_SHOWN).to_dicts(),
            "rest": table.slice(_SHOWN).to_dicts(),
            "widest": table["share"].abs().max(),
            "heatmap": _picture(plots.heatmap(ahead)),
            "volatility": _picture(risk.volatility(history, held)),
            "doubts": list(doubts(past)),
        }
    with withheld(keep=False):
        values |= _record(past, model, held if portfolio else None)
    values["warnings"] = list(dict.fromkeys(map(str, [*said, *warned])))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("covgpu.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["percent"] = lambda value, digits=2: f"{value:.{digits}%}"
    return templates.get_template("page.html").render(values)


def _record(past: History, model: str, held: np.ndarray | None) -> dict[str, Any]:
    """How forecasts that were made from the days before them held."""
    days = int(min(past.days - max(past.days // 3, MONTH), _YEAR, max(_CELLS / past.width**2, 40)))
    rivals = list(dict.fromkeys([model, "ewma", *["daily"] * past.has_prices]))
    try:
        if days < MONTH // 2:
            raise InputError(f"That takes {MONTH + MONTH // 2} days, and there are {past.days}.")
        test = backtest(past.estimate, rivals, past.days - days, keep=False)
        own = backtest(past.estimate, model, past.days - days) if held is not None else None
    except InputError as error:
        return {"untested": str(error)}
    found = {"untested": "", "days": days, "scores": test.summary().to_dicts(), "bias": None}
    if not past.has_prices:
        return found | {"record": _picture(plots.backtest(test))}
    losses = test.losses().filter(model=model)
    if own is not None and held is not None:
        legs = np.flatnonzero(held)
        foreseen = host_cov(own.forecasts[model])[:, legs[:, None], legs] @ held[legs] @ held[legs]
        earned = np.nan_to_num(past.returns[-days:]) @ held
        losses = losses.with_columns(held_return=earned, held_variance=foreseen)
        losses = losses.filter(np.isfinite(foreseen))
    if not losses.height:
        return {"untested": "Some holdings have no past."}
    surprises = (losses["held_return"] ** 2 / losses["held_variance"]).fill_nan(None)
    bias = float(np.sqrt(np.nanmean(surprises.to_numpy())))
    return found | {"record": _picture(risk.record(losses, past.estimate.periods)), "bias": bias}


def _picture(figure: Figure) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream := io.BytesIO(), format="png", dpi=120)
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
