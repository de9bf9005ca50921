"""What `time=` does for forecasts: nearness to refits on real tables, and coverage on a simulated panel."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy import signal

from benchmarks.harness import heading, row
from benchmarks.public_tables import load
from ghostspark import compare, relevance, select


@dataclass(frozen=True)
class Forecast:
    """Rows before and after a date, with the columns `date`, `y` and the inputs, one of them `holiday`."""

    train: pd.DataFrame
    test: pd.DataFrame

    @classmethod
    def of(cls, table: pd.DataFrame, first_test_day: str) -> Forecast:
        table = table.dropna()
        return cls(table[table.date < first_test_day], table[table.date >= first_test_day])

    @property
    def inputs(self) -> list[str]:
        return [name for name in self.train.columns if name not in ("date", "y")]

    def fit(self, columns: list[str]) -> Any:
        model = LGBMRegressor(n_estimators=300, learning_rate=0.05, verbose=-1)
        return model.fit(self.train[columns], self.train.y)

    def loss(self, columns: list[str]) -> float:
        return float(np.mean((self.fit(columns).predict(self.test[columns]) - self.test.y) ** 2))


def _with_calendar(table: pd.DataFrame) -> pd.DataFrame:
    day = table.date.dt
    angle = 2 * np.pi * day.day_of_year / 365.25
    return table.assign(dow=day.day_of_week, month=day.month, sin=np.sin(angle), cos=np.cos(angle))


def _daily_panel(table: pd.DataFrame) -> pd.DataFrame:
    """Add lags, moving means, the calendar and American holidays to the columns `series`, `date` and `y`."""
    table = table.sort_values(["series", "date"]).astype({"y": float})
    past = table.groupby("series").y
    lags = {f"lag{k}": past.shift(k) for k in (1, 2, 7, 14, 364)}
    means = {f"roll{k}": past.transform(lambda y, k=k: y.shift(1).rolling(k).mean()) for k in (7, 28)}
    holidays = USFederalHolidayCalendar().holidays(table.date.min(), table.date.max())
    table = _with_calendar(table.assign(**lags, **means)).astype({"series": "category"})
    return table.assign(holiday=table.date.isin(holidays).astype(int))


def births() -> Forecast:
    """Daily births in the 24 largest American states (mosaicData's Birthdays)."""
    table = load("mosaicData", "Birthdays").query("year >= 1983")
    dates = pd.to_datetime(table.date, errors="coerce").dt.tz_localize(None)
    table = (
        table.assign(date=dates).groupby(["state", "date"], as_index=False, observed=True)[["births"]].sum()
    )
    largest = table.groupby("state", observed=True).births.mean().nlargest(24).index
    table = table[table.state.isin(largest)].astype({"state": object})
    return Forecast.of(_daily_panel(table.rename(columns={"state": "series", "births": "y"})), "1987-07")


def trains() -> Forecast:
    """Daily riders at 20 stations of Chicago's elevated trains (modeldata's Chicago)."""
    table = load("modeldata", "Chicago")
    stations = list(table.loc[:, "Austin":"California"].columns)
    # The stations' columns are of two weeks before the row's date.
    table["date"] = pd.to_datetime(table.date.astype(str)) - pd.Timedelta(days=14)
    panel = table[table.date >= "2010"].melt(["date"], stations, "series", "y")
    return Forecast.of(_daily_panel(panel), "2015")


def holiday_and_selection(forecast: Forecast, seed: int = 0, **arguments: Any) -> dict[str, float]:
    """Return the estimated and the refits' costs of `holiday` and of what `select` drops, as shares."""
    inputs = forecast.inputs
    model, own = forecast.fit(inputs), forecast.loss(inputs)
    arguments |= {"target": "y", "seed": seed}
    result = relevance(model, forecast.test, ghost="auto", features=["holiday"], **arguments)
    chosen = select(model, forecast.test, **arguments)
    return {
        "holiday": float(result.table["refit_loss"].iloc[0]) / own,
        "holiday, refit": forecast.loss([name for name in inputs if name != "holiday"]) / own - 1,
        "dropped": len(chosen.drop),
        "selection": float(chosen.path["loss_increase"].iloc[-1]) if chosen.drop else 0.0,
        "selection, refit": forecast.loss(chosen.keep) / own - 1,
    }


def panel(seed: int, n_stores: int = 40, n_days: int = 400, memory: float = 0.8) -> pd.DataFrame:
    """Independent standard normal inputs: `weather` of the day, `size` of the store, and `price` of both.

    The weather and each store's price follow autoregressions with the coefficient `memory`.
    """
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((n_stores + 2, n_days + 200)) * np.sqrt(1 - memory**2)
    weather, common, *prices = signal.lfilter([1], [1, -memory], shocks)[:, 200:]
    store, day = np.divmod(np.arange(n_stores * n_days), n_days)
    price = (np.ravel(prices) + common[day]) / np.sqrt(2)
    inputs = {"weather": weather[day], "price": price, "size": rng.standard_normal(n_stores)[store]}
    table = pd.DataFrame({"store": store, "day": day, **inputs})
    return table.assign(y=panel_model(table) + rng.standard_normal(len(table)))


PANEL_RELEVANCE = pd.Series({"weather": 1.0, "price": 4.0, "size": 0.25})


def panel_model(rows: pd.DataFrame) -> pd.Series:
    return rows["weather"] + 2 * rows["price"] + rows["size"] / 2


def panel_coverage(runs: int, memory: float = 0.8, **arguments: Any) -> pd.Series:
    """Return how often each interval covers the true relevance, and how often `compare` finds a change."""
    arguments |= {"features": list(PANEL_RELEVANCE.index), "target": "y", "hierarchy": False}
    results = [relevance(panel_model, panel(seed, memory=memory), **arguments) for seed in range(runs)]
    tables = (result.table.loc[PANEL_RELEVANCE.index] for result in results)
    covered = pd.DataFrame([PANEL_RELEVANCE.between(table.ci_low, table.ci_high) for table in tables]).mean()
    covered["alarms"] = np.mean([bool(compare(*pair).changes()) for pair in zip(results[::2], results[1::2])])
    return covered


def against_refits() -> None:
    columns = "Holiday", "By refit", "Dropped", "Their cost", "By refit"
    heading("Forecasts, as shares of the model's loss", "Table", "`time`", *columns)
    for make in (births, trains):
        forecast = make()
        for time in (None, "date"):
            found = holiday_and_selection(forecast, time=time)
            cells = (f"{value}" if name == "dropped" else f"{value:.1%}" for name, value in found.items())
            row(make.__name__, "yes" if time else "no", *cells)


def coverage() -> None:
    heading(
        "A panel of 40 stores by 400 days, 200 times",
        "Memory",
        "Given",
        *PANEL_RELEVANCE.index,
        "False alarms",
    )
    both = {"time": "day", "cluster": "store"}
    cases: list[tuple[float, dict[str, Any]]] = [(0.8, {}), (0.8, both), (0.95, both)]
    for memory, arguments in (*cases, (0.8, both | {"ghost": "auto"})):
        found = panel_coverage(200, memory, **arguments)
        row(str(memory), ", ".join(arguments) or "nothing", *(f"{share:.1%}" for share in found))


if __name__ == "__main__":
    for measure in (against_refits, coverage):
        if not sys.argv[1:] or measure.__name__ in sys.argv[1:]:
            measure()
