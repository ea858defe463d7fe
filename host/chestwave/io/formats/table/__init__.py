"""Read and write delimited text tables, serial logs, workbooks and archives of tables.

`read.load_table` is the entry point for one table, and `bundle.read_bundle` for several.
"""
