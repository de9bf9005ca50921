"""How the tree kernels want a node laid out. It is apart from them, so that packing needs no compiler."""

import numpy as np

NODE = np.dtype([("threshold", "f8"), ("child", "u4"), ("column", "u2"), ("flags", "u2")], align=True)
"""Siblings lie side by side, so a step down is `child + goes_right`. A leaf has child 0."""

MISSING_GOES_RIGHT, CATEGORICAL = 1, 2
