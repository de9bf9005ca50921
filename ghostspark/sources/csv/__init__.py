"""CSV as people save it.

Both engines run the same code, so they read a file alike. `layout` looks at the head of the first file,
`rows` splits lines into cells, `cells` tallies what every cell holds, and `columns` turns the tallies
into types. `local` and `spark` only supply the lines.
"""
