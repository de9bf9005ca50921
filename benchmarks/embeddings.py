"""A table with an embedding, and a function of it that Spark's workers can import."""

from pathlib import Path

import numpy as np
import pandas as pd


def on_embedding(rows: pd.DataFrame) -> np.ndarray:
    numbers = np.column_stack([np.stack(rows["embedding"].tolist()), rows.drop(columns="embedding")])
    return np.tanh(numbers @ np.cos(np.arange(numbers.shape[1])) / 20)


def write_embeddings(folder: Path, rows: int) -> str:
    """Write an embedding of 768 single-precision numbers, 20 other columns and a target."""
    folder.mkdir()
    for seed in range(4):
        rng = np.random.default_rng(seed)
        common = rng.standard_normal((rows // 4, 1))
        numbers = common + rng.standard_normal((rows // 4, 788))
        part = (
            pd.DataFrame(numbers[:, 768:])
            .add_prefix("x")
            .assign(embedding=list(numbers[:, :768].astype(np.float32)))
        )
        part.assign(y=on_embedding(part) + rng.standard_normal(len(part))).to_parquet(
            folder / f"{seed}.parquet"
        )
    return str(folder)
