"""Tables in: files, CSV and catalogs, read alike on both engines. Start at `reading.read_table`."""
