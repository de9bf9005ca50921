"""CSV as people save it.

Both engines run the same code, so they read a file alike. `layout` looks at the head of the first file,
`rows` splits lines into cells, `cells` classifies every cell, and `columns` turns the counts of each
kind into types. `local` and `spark` only supply the lines.
"""
