"""Presentation of results: CSV and JSON files, summary tables, figures and HTML reports.

Matplotlib and Jinja are imported only by the modules that draw: ``*_page``, ``*_charts``, `page`, `panels`,
`timeline` and `figures`. The other modules import those only inside functions, so that
writing result files without a report loads neither library.
"""
