"""The cases whose outcomes are kept as snapshots.

Each module has `CASES`, functions by name, and `observe`, which runs one and returns its outcome: results,
frames, text, and dicts or lists of those. A case starts in an empty working folder.
"""
