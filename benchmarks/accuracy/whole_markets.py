"""Forecasts of three whole markets, judged by portfolios that are held from close to close."""

import functools

import numpy as np
import polars as pl

import covgpu as cg
from covgpu.forecasting import scores
from covgpu.forecasting.forecaster import Forecaster
from covgpu.forecasting.history import History, exponential_average
from covgpu.forecasting.settings import TUNED
from tests.accuracy import wide

ALPHAS = 32
SHARE_CLASSES = {"GOOG": "GOOGL", "FOX": "FOXA", "NWS": "NWSA", "Z": "ZG", "UA": "UAA"}
SHARE_CLASSES |= {f"{name}-A": f"{name}-B" for name in ("BRK", "BF")}
SHARE_CLASSES |= {f"{name}A": f"{name}K" for name in ("LBRD", "FWON")}
COLUMNS = ["Log loss", "Risk", "Least variance", "Diversified", "Alphas", "Industries", "Twins"]
"""Risk is the geometric mean over the three optimised kinds. The last five are biases."""


@functools.cache
def history(name):
    table = wide.bars(name).collect()
    return cg.estimate(cg.Ticks.from_frame(table, session=wide.FILES[name][1]), overnight=True)


def industries(name):
    path = wide.path(name).with_name(f"{wide.FILES[name][0].split('_')[0]}_sectors.csv")
    if not path.is_file():
        return {}
    table = pl.read_csv(path, infer_schema=False).drop_nulls("industry")
    return dict(zip(table["symbol"], table["industry"], strict=True))


def scored_assets(past):
    """Those that are nearly always there, and have no night that could be a split."""
    there = ~np.isnan(past.closes)
    split = (np.abs(past.opens[1:] - past.closes[:-1]) > 0.4).any(axis=0)
    return np.flatnonzero(there[0] & (there.mean(axis=0) >= 0.985) & ~split)


def fixed_books(symbols, groups):
    """Each industry of five or more against the market; and a share class against its twin."""
    names = np.array([groups.get(symbol, "") for symbol in symbols])
    members = [names == name for name in sorted(set(names) - {""})]
    bets = [inside / inside.sum() - 1 / inside.size for inside in members if inside.sum() >= 5]
    pairs = [pair for pair in SHARE_CLASSES.items() if set(pair) <= set(symbols)]
    spreads = [1.0 * (symbols == one) - (symbols == other) for one, other in pairs]
    return (np.reshape(books, (-1, symbols.size)).T for books in (bets, spreads))


@functools.cache
def score(name, settings=TUNED, model="auto", grouped=False, every=1):
    """The ``COLUMNS``, from ``every`` so many days after the first 250, or the first half."""
    past, groups = History(history(name), settings=settings), industries(name)
    assets, first = scored_assets(history(name)), min(250, past.days // 2)
    bets, spreads = fixed_books(np.array(history(name).symbols)[assets], groups)
    sizes = np.sqrt(exponential_average(past.variances, past.present, 20))[:, assets]
    alphas = np.random.default_rng(0).normal(size=(assets.size, ALPHAS))
    forecaster = Forecaster(past, model, 1, first, groups if grouped else None)
    earned, foreseen, losses = [], [], []
    for day in range(first, past.days, every):
        matrix, size = forecaster.at(day)[0].select(assets), sizes[day - 1, :, None]
        returns = np.nan_to_num(past.returns[day, assets])
        aims = np.hstack([np.ones_like(size), size, size * alphas])
        solved = matrix.solve(np.c_[aims, returns][None])[0]
        books = np.hstack([solved[:, :-1] / np.vecdot(solved[:, :-1].T, aims.T), bets, spreads])
        earned.append(returns @ books)
        foreseen.append(np.vecdot(books.T, matrix.product(books[None])[0].T))
        logdet = scores.Inverse(matrix, np.ones(matrix.shape, bool)).logdet[0]
        losses.append((logdet + returns @ solved[:, -1]) / (2 * assets.size))

    def by_kind(squares):
        kinds = np.split(np.mean(squares, axis=0), np.cumsum([1, 1, ALPHAS, bets.shape[1]]))
        return [np.exp(np.log(kind).mean() / 2) if kind.size else np.nan for kind in kinds]

    risk = np.prod(by_kind(np.square(earned))[:3]) ** (1 / 3)
    return np.array([np.mean(losses), risk, *by_kind(np.square(earned) / foreseen)])


def tables():
    rows = []
    for name in (name for name in wide.FILES if wide.path(name).is_file()):
        runs = {"`auto`": {}, "`steady`": {"model": "steady"}}
        runs |= {"`auto`, with `groups`": {"grouped": True}} if industries(name) else {}
        for title, options in runs.items():
            (loss, risk, *biases), usual = score(name, **options), score(name)
            rows.append([name, title, loss - usual[0], risk / usual[1], *biases])
    yield 'Log loss less that of "auto", risk over its; biases', ["Market", "Model", *COLUMNS], rows
