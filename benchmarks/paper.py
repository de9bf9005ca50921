"""Runs the paper's examples, and prints its figures beside ours.

python -m benchmarks.paper [--rent rhBM_Price.Rdata] [--images docs/images]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ghostspark import Result, relevance, simulate
from ghostspark.report import facts

Line = tuple[str, str, str]
BOTH, WITH_OMISSION = ("ghost", "permutation"), ("ghost", "omission")


def analysed(
    generate: Callable[[int, int], pd.DataFrame], model: Any, seed: int = 0, method: Sequence[str] = BOTH
) -> Result:
    """At the paper's sizes: 2,000 rows to fit on and 1,000 to test on."""
    train, test = generate(2000, 2 * seed), generate(1000, 2 * seed + 1)
    return relevance(
        model.fit(train.drop(columns="y"), train.y),
        test,
        target="y",
        train=train,
        method=method,
        hierarchy=False,
    )


def example_1(seed: int = 0) -> Result:
    return analysed(simulate.example_1, LinearRegression(), seed)


def example_2(seed: int = 0) -> Result:
    return analysed(simulate.example_2, simulate.additive_model(["x1", "x4", "x5"], ["x2", "x3"]), seed)


def example_3(seed: int = 0) -> Result:
    return analysed(simulate.example_3, LinearRegression(), seed)


def by_block(result: Result) -> np.ndarray:
    return np.diag(result.matrix).reshape(4, 50).mean(axis=1)


def eigenvalue_steps(result: Result) -> list[int]:
    """How many eigenvalues come before each of the two steepest drops among the first 150."""
    values = result.eigenvalues.to_numpy()[:150]
    return sorted((np.argsort(values[1:] / values[:-1])[:2] + 1).tolist())


def joining_heights(result: Result) -> np.ndarray:
    """The height at which each variable first joins another in the dendrogram."""
    heights = np.empty(len(result.matrix))
    for left, right, height, _ in result.linkage:
        heights[[int(node) for node in (left, right) if node < len(heights)]] = height
    return heights


def listed(values: Any, form: str = ".3g") -> str:
    return ", ".join(format(value, form) for value in values)


def simulated(first: Result, second: Result, third: Result) -> Iterator[Line]:
    v = first.matrix.to_numpy()
    yield "1: diagonal of V", "0.926, 0.106, 0.090", listed(np.diag(v), ".3f")
    yield "1: V[2, 3]", "-0.092", f"{v[1, 2]:.3f}"
    yield "1: correlation of effects 2 and 3", "-0.949", f"{v[1, 2] / np.sqrt(v[1, 1] * v[2, 2]):.3f}"
    yield "1: permutation relevances", "all alike", listed(np.diag(first.others["permutation"].matrix))
    in_first = (second.eigenvectors.loc[["x1", "x2"]] ** 2).sum()
    yield "2: weight of x1 and x2 in each eigenvector", "two belong to them", listed(in_first, ".2f")
    yield "2: blocks found", "x1 x2; x3 x4 x5", "; ".join(map(" ".join, second.clusters().values()))
    yield "2: first two by permutation", "x2, x3", ", ".join(second.others["permutation"].table.index[:2])
    yield "3: mean ghost relevance by block", "1 > 2 > 3, 4", listed(by_block(third), ".2g")
    yield "3: the same by permutation", "2 > 1 > 3, 4", listed(by_block(third.others["permutation"]), ".2g")
    yield "3: steps in the eigenvalues", "50, 99", listed(eigenvalue_steps(third))
    heights = np.median(joining_heights(third).reshape(4, 50), axis=1)
    yield "3: median height of joining, by block", "1 and 2 apart; 3 with 4", listed(heights, ".2g")


def copula_runs(rho: float, runs: int = 50) -> pd.DataFrame:
    """A row for each run and variable: relevance and loss increase by both methods, over the MSPE."""
    tables = []
    for seed in range(runs):
        result = analysed(partial(simulate.ten_uniforms, rho=rho), LinearRegression(), seed, WITH_OMISSION)
        tables.append(over_mspe(result))
    return pd.concat(tables)


def over_mspe(result: Result) -> pd.DataFrame:
    assert result.mspe
    runs = {"ghost": result.table, "omission": result.others["omission"].table}
    columns = {name: table["relevance"] for name, table in runs.items()}
    columns |= {f"{name}_loss": table["loss_increase"] for name, table in runs.items()}
    return pd.DataFrame(columns).loc[result.matrix.index] / result.mspe


def on_the_half_ring(seed: int = 0) -> pd.DataFrame:
    """The model is additive, so that a refit can learn x2 from x1."""
    train, test = simulate.half_ring(2000, 2 * seed), simulate.half_ring(1000, 2 * seed + 1)
    model = simulate.additive_model(["x1", "x2"]).fit(train.drop(columns="y"), train.y)
    linear = relevance(model, test, target="y", train=train, method=WITH_OMISSION)
    runs = {
        "omission": linear.others["omission"],
        "linear": linear,
        "auto": relevance(model, test, ghost="auto"),
    }
    return pd.DataFrame({name: run.table["relevance"] for name, run in runs.items()})


def journal() -> None:
    print("\n| The journal's simulation | Figure | ghostspark |\n|---|---|---|")
    for rho in (0.0, 0.9):
        means = copula_runs(rho).groupby(level=0).mean().loc[["x1", "x3", "x6"]]
        for method in WITH_OMISSION:
            print(f"| Ten uniforms, rho {rho:g} | x1, x3, x6 by {method} | {listed(means[method], '.3f')} |")
    ring = pd.concat(map(on_the_half_ring, range(10))).groupby(level=0).mean().loc[["x1", "x2"]]
    for name, values in ring.items():
        print(f"| Half ring | x1, x2 by {name} | {listed(values, '.4f')} |")
    blocks = analysed(simulate.three_blocks, LinearRegression())
    means_by_block = [part.mean() for part in np.split(np.diag(blocks.matrix), [5, 50])]
    print(f"| Three blocks | mean relevance by block | {listed(means_by_block, '.2g')} |")
    print(f"| Three blocks | steps in the eigenvalues | {listed(facts.eigenvalue_steps(blocks))} |")


def rent_results(path: Path) -> dict[str, Result]:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The file names no encoding.
        rents = rdata.read_rda(path)["rhBM.price"].astype(float).rename(columns=str)
    rents[["price", "size"]] = np.log(rents[["price", "size"]])
    rents = rents.rename(columns={"size": "log.size"}).sample(frac=1, random_state=0)
    train, test = rents[:11_536], rents[11_536:]
    smooth = ["categ.distr", "floor", "floorLift", "log.size", "rooms", "bathrooms", "log_activation"]
    network = MLPRegressor(
        hidden_layer_sizes=(10,),
        activation="logistic",
        solver="lbfgs",
        alpha=1,
        max_iter=2000,
        random_state=0,
    )
    models = {
        "linear": LinearRegression(),
        "additive": simulate.additive_model(smooth),
        "network": make_pipeline(StandardScaler(), network),
    }
    x = train.drop(columns="price")
    return {
        name: relevance(model.fit(x, train.price), test, target="price", train=train, method=BOTH)
        for name, model in models.items()
    }


def rent(results: dict[str, Result]) -> Iterator[Line]:
    def leading(result: Result, count: int) -> str:
        return ", ".join(result.table.index[:count])

    linear, additive, network = results.values()
    for name, published, above in (("linear", "60, 15", "7"), ("network", "47, 20", "10")):
        shares = 100 * results[name].eigenvalues / results[name].eigenvalues.sum()
        yield f"Rent, {name}: first eigenvalues, %", published, listed(shares[:2], ".0f")
        yield f"Rent, {name}: eigenvalues above 1 %", above, str((shares > 1).sum())
    yield "Rent, linear: first by ghosts", "log.size, categ.distr, bathrooms", leading(linear, 3)
    yield (
        "Rent, linear: first by permutation",
        "log.size, bathrooms",
        leading(linear.others["permutation"], 2),
    )
    shared = set(linear.table.index[:7]) & set(additive.table.index[:7])
    yield "Rent, additive: first seven shared with the linear model", "7", str(len(shared))
    yield "Rent, network: first by ghosts", "log.size, categ.distr", leading(network, 2)
    yield "Rent, network: first by permutation", "type.penthouse", leading(network.others["permutation"], 1)


def main() -> None:
    parser = argparse.ArgumentParser(description="The paper's figures beside ours.")
    parser.add_argument("--rent", type=Path, help="the authors' rhBM_Price.Rdata")
    parser.add_argument("--images", type=Path, help="a folder for the pictures")
    arguments = parser.parse_args()
    first, second, third = example_1(), example_2(), example_3()
    lines = list(simulated(first, second, third))
    pictures = {"example-1": (first, "f"), "example-2": (second, "eigenvectors")}
    pictures |= {"example-3": (third, "eigenvalues"), "example-3-tree": (third, "dendrogram")}
    if arguments.rent:
        results = rent_results(arguments.rent)
        lines += rent(results)
        pictures["rent"] = (results["linear"], "methods")
    print("| Example and figure | Paper | ghostspark |\n|---|---|---|")
    for line in lines:
        print(f"| {' | '.join(line)} |")
    journal()
    for name, (result, kind) in pictures.items() if arguments.images else ():
        result.plot(kind).savefig(arguments.images / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
