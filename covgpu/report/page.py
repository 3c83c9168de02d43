"""The page's figures and tables, which ``page.html`` lays out."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
import polars as pl
from matplotlib.figure import Figure

from covgpu import plots
from covgpu.errors import DataWarning, InputError, withheld
from covgpu.forecasting import backtest
from covgpu.forecasting.backtesting import books_of
from covgpu.forecasting.doubts import doubts
from covgpu.forecasting.forecaster import Forecaster, ahead
from covgpu.forecasting.history import MONTH, History
from covgpu.holdings.book import Holdings
from covgpu.plots import risk
from covgpu.results import Estimate, derived, nights, portfolios
from covgpu.results.record import made_of

_YEAR, _LEARNT, _RIVALLED, _FEW_DAYS, _WIDE_SCORED = 250, 3, 200, 30, 5
"""Past forecasts are scored over a year, with one day in three left to learn from. Beyond so many
assets, to keep the page to seconds, only the chosen model is: on the fewest days that show a bias,
or on one in five in factor form, which is cheaper."""
_SHOWN, _MAPPED = 12, 40
"""The holdings that are listed before the fold, and those in the heat map."""


def page(
    history: Estimate,
    books: tuple[Holdings | None, Holdings | None],
    groups: Mapping[str, str] | None,
    model: str,
    overnight: bool,
    periods: float | None,
    said: Sequence[DataWarning],
) -> str:
    """``books`` are a portfolio, or else the minimum-variance one, and a benchmark."""
    (portfolio, benchmark), money = books, None
    with withheld() as warned:
        past = History(derived.on_host(history), overnight)
        history, daily = past.estimate, past.estimate.periods**-0.5
        coming = ahead(Forecaster(past, model, 1, past.days, groups))
        held = portfolios.holdings(portfolio or coming.weights(), coming)[0]
        if portfolio and portfolio.unit == "money":
            held = held / (money := portfolio.total)
        table = portfolios.table(coming, held).sort(pl.col("share").abs(), descending=True)
        rows = table.with_columns(table["volatility"] * daily).rename({"symbol": "name"})
        sectors = coming.attribution(held, by=groups) if groups else pl.DataFrame()
        sectors = sectors.rename({"group": "name", "exposure": "weight"}, strict=False)
        year = periods or nights.days_a_year(history.labels, made_of(history))
        values: dict[str, Any] = {
            "history": history,
            "ahead": coming,
            "own": portfolio is not None,
            "money": money,
            "risk": float(coming.risk(held)) * daily,
            "var": float(coming.value_at_risk(held)) * daily,
            "shortfall": float(coming.expected_shortfall(held)) * daily,
            "tracking": benchmark and float(coming.risk(held, benchmark=benchmark)) * daily,
            "periods": year if history.periods == 1 else history.periods,
            "holdings": rows.to_dicts(),
            "sectors": sorted(sectors.to_dicts(), key=lambda row: -abs(row["share"])),
            "heatmap": _picture(plots.heatmap(coming.select(table["symbol"][:_MAPPED]))),
            "volatility": _picture(risk.volatility(history, held)),
            "doubts": [
                doubt[:2] for doubt in doubts(past, past.days, (held != 0) | (not portfolio))
            ],
        }
    with withheld(keep=False):
        values |= _record(past, model, groups, held if portfolio else None)
    values["warnings"] = list(dict.fromkeys(map(str, [*said, *warned])))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("covgpu.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["percent"] = lambda value, digits=2: f"{value:.{digits}%}"
    return templates.get_template("page.html").render(values, shown=_SHOWN, mapped=_MAPPED)


def _record(past: History, model: str, groups: Any, held: np.ndarray | None) -> dict[str, Any]:
    """How forecasts that were made from the days before them held, for this page's portfolio."""
    days, rivals = min(past.days - max(past.days // _LEARNT, MONTH), _YEAR), [model, "ewma"]
    rivals += ["daily"] * past.has_prices
    if past.width > _RIVALLED:
        days, rivals = min(days, max(past.days // _WIDE_SCORED * past.is_wide, _FEW_DAYS)), [model]
    try:
        if days < MONTH // 2:
            raise InputError(f"That takes {MONTH + MONTH // 2} days, and there are {past.days}.")
        held = held if past.has_prices else None
        named = None if held is None else {"": held}
        models, start = dict.fromkeys(rivals).keys(), past.days - days
        test = backtest(past.estimate, models, start, keep=False, groups=groups, portfolios=named)
    except InputError as error:
        return {"untested": str(error)}
    if not past.has_prices:
        return {"untested": "", "scores": [], "record": _picture(plots.backtest(test))}
    losses, scores = test.losses().filter(model=model), test.summary()
    if held is not None:
        books, scores = books_of(test), test.portfolios()
        earned, foreseen = np.concatenate(books.earned), np.concatenate(books.foreseen, axis=1)[0]
        losses = losses.with_columns(held_return=earned[:, 0], held_variance=foreseen[:, 0])
    if (losses := losses.drop_nans("held_variance")).height < 2:
        return {"untested": "Some holdings have no past."}
    record = _picture(risk.record(losses, past.estimate.periods))
    return {"untested": "", "days": losses.height, "scores": scores.to_dicts(), "record": record}


def _picture(figure: Figure) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream := io.BytesIO(), format="png", dpi=120)
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
