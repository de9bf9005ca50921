"""What both the release and this tree are asked to do.

Each module has `CASES`, functions by name, and `observe`, which runs one and returns its outcome as plain
values. A case starts in an empty working folder, and uses nothing that the release lacks.
"""
