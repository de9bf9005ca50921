"""How often intervals cover, and tests and comparisons cry wolf, on the columns of public tables."""

from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.harness import heading, relevance_alone, row
from benchmarks.public_tables import load
from ghostspark.results.comparison import compare

# The table, the columns that make the simulated target, and the null ones.
COVARIATES = [
    (
        ("modeldata", "credit_data"),
        "Income Amount Seniority Assets",
        "Time Age Expenses Debt Price",
    ),
    (
        ("sampleSelection", "RandHIE"),
        "logc disea mdvis hlthg",
        "idp lpi fmde physlm hlthf hlthp",
    ),
    (
        ("modeldata", "ames"),
        "Gr_Liv_Area Year_Built Garage_Cars Lot_Area",
        "First_Flr_SF Total_Bsmt_SF Full_Bath Fireplaces Garage_Area Year_Remod_Add "
        "Wood_Deck_SF Mas_Vnr_Area Latitude",
    ),
]
MODELS = ("linear", "boosted", "forest")


def _model(kind: str, seed: int) -> Any:
    if kind == "forest":
        return RandomForestRegressor(20, max_features=0.33, min_samples_leaf=5, random_state=seed)
    return LinearRegression() if kind == "linear" else LGBMRegressor(n_estimators=60, verbose=-1)


def null_tests(x: pd.DataFrame, true: list[str], kind: str, ghost: str, runs: int) -> pd.DataFrame:
    """A row for each run and column. A run simulates a target, fits a model, and tests it on other rows."""
    signal, found = ((x[true] - x[true].mean()) / x[true].std()).sum(axis=1), []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        table = x.assign(y=signal + rng.standard_normal(len(x))).iloc[rng.permutation(len(x))[:6_000]]
        train, test = table[: len(table) // 2], table[len(table) // 2 :]
        model = _model(kind, seed).fit(train[x.columns], train.y)
        result = relevance_alone(model, test, target="y", method="conditional", ghost=ghost, seed=seed)
        found += [
            (name, name not in true, p < 0.05, "poor ghost" in result.doubts.get(str(name), ()))
            for name, p in result.table.p_value.items()
        ]
    return pd.DataFrame(found, columns=["column", "is_null", "passes", "named"])


def real_null_tests(kind: str, ghost: str, runs: int) -> pd.DataFrame:
    return pd.concat(
        null_tests(load(*source)[f"{true} {null}".split()].dropna(), true.split(), kind, ghost, runs)
        for source, true, null in COVARIATES
    )


def null_flags(runs: int) -> pd.Series:
    """Whether each of four rare flags that are independent of everything passes the test, by default."""
    found = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(
            np.hstack([rng.standard_normal((6_000, 2)), rng.random((6_000, 4)) < 0.05]), columns=[*"abcdef"]
        )
        table = x.assign(y=x.a + x.b + rng.standard_normal(len(x)))
        model = LGBMRegressor(verbose=-1).fit(x[:3_000], table.y[:3_000])
        found.append(
            relevance_alone(model, table[3_000:], target="y", method="conditional", seed=seed).table.p_value[
                [*"cdef"]
            ]
        )
    return pd.concat(found) < 0.05


def diamonds() -> tuple[Any, pd.DataFrame]:
    """A model of the price from the numbers, and the rows that it has not seen, typos and all."""
    table = load("ggplot2", "diamonds").select_dtypes("number").sample(frac=1, random_state=0)
    x = table.drop(columns="price")
    return LGBMRegressor(n_estimators=50, verbose=-1).fit(x[:10_000], table.price[:10_000]), x[10_000:]


def on_diamonds(ghost: str, pairs: int) -> pd.Series:
    """Samples of 5,000 rows, against all 44,000 and against each other."""
    model, table = diamonds()
    truth, found = relevance_alone(model, table, ghost=ghost).table.relevance, []
    for seed in range(pairs):
        rows = table.sample(10_000, random_state=seed)
        pair = [relevance_alone(model, half, ghost=ghost) for half in (rows[:5_000], rows[5_000:])]
        for result in pair:
            own = result.table.loc[truth.index]
            covers = truth.between(own.ci_low, own.ci_high)
            said = covers | truth.index.isin(list(result.doubts))
            found.append([covers.mean(), said.mean(), bool(compare(*pair).changes())])
    return pd.DataFrame(found, columns=["coverage", "covers_or_warns", "false_alarms"]).mean()


def moved_by_a_typo(ghost: str, samples: int) -> float:
    """The most that the row with y = 58.9 moves any relevance of 5,000 others, as a share of the largest."""
    model, table = diamonds()
    typo = load("ggplot2", "diamonds").query("y > 50")[table.columns]
    moves = []
    for seed in range(samples):
        rows = table[table.y < 50].sample(5_000, random_state=seed)
        clean, dirty = (
            relevance_alone(model, part, ghost=ghost).table.relevance
            for part in (rows, pd.concat([rows, typo]))
        )
        moves.append((dirty - clean).abs().max() / clean.max())
    return max(moves)


def panel_coverage(cluster: str | None, samples: int) -> float:
    """Samples of 300 of 545 men, each with eight years of wages."""
    table = load("wooldridge", "wagepan")
    inputs = ["educ", "black", "hisp", "exper", "hours", "married", "union"]
    model, men = LinearRegression().fit(table[inputs], table.lwage), [*table.groupby("nr").indices.values()]
    truth, rng, found = relevance_alone(model, table).table.relevance, np.random.default_rng(0), []
    for _ in range(samples):
        drawn = [men[man] for man in rng.integers(len(men), size=300)]
        rows = table.iloc[np.concatenate(drawn)].assign(man=np.repeat(np.arange(300), list(map(len, drawn))))
        own = relevance_alone(model, rows, cluster=cluster).table.loc[truth.index]
        found.append(truth.between(own.ci_low, own.ci_high).mean())
    return float(np.mean(found))


def main() -> None:
    columns = ("Model", "Ghost", "Nulls", "False positives", "Power", "Nulls named", "False positives named")
    heading("The conditional test on real columns, at the 5 % level", *columns)
    for ghost in ("linear", "auto"):
        for kind in MODELS:
            tests = real_null_tests(kind, ghost, 30)
            nulls = tests[tests.is_null]
            shares = (nulls.passes, tests.passes[~tests.is_null], nulls.named, nulls.named[nulls.passes])
            row(kind, ghost, len(nulls), *(f"{share.mean():.1%}" for share in shares))
    flags = null_flags(150)
    row("boosted, null flags", "linear", len(flags), f"{flags.mean():.1%}", "", "", "")

    heading("Diamonds", "Ghost", "Coverage", "Covers, or warns", "False alarms", "Moved by a typo")
    for ghost in ("linear", "auto"):
        row(ghost, *(f"{share:.1%}" for share in (*on_diamonds(ghost, 60), moved_by_a_typo(ghost, 10))))
    heading("A panel", "`cluster`", "Coverage")
    for cluster in (None, "man"):
        row(cluster, f"{panel_coverage(cluster, 200):.1%}")


if __name__ == "__main__":
    main()
