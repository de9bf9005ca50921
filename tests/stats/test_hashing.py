"""A row's hash decides its draws and the dataset's digest, so it must not depend on how it is computed."""

import numpy as np
import pytest

from ghostspark.kernels.hashes import mix_in
from ghostspark.stats.hashing import hash_rows

ODD, WORD = 0x9E3779B97F4A7C15, 2**64


def by_integers(row):
    h = ODD
    for word in row.view(np.uint64).tolist():
        h ^= word
        h = (h ^ h >> 32) * ODD % WORD
    h = (h ^ h >> 30) * 0xBF58476D1CE4E5B9 % WORD
    h = (h ^ h >> 27) * 0x94D049BB133111EB % WORD
    return h ^ h >> 31


@pytest.mark.parametrize("rows", [7, 1_001])
def test_columns_hash_alike_one_by_one_and_compiled(rows):
    x = np.random.default_rng(0).normal(size=(10, rows))
    hashes = hash_rows([x], rows, mix_in)
    assert hashes[-7:].tolist() == [by_integers(row) for row in x[:, -7:].T]
    for columns in (x, [np.asfortranarray(x[:9]), x[9]]):
        assert np.array_equal(hash_rows(columns, rows), hashes)
