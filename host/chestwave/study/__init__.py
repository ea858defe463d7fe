"""Studies built on the analysis: sensor placement, method comparison and cohort statistics.

`run.run_study` is the entry point for a cohort, and `placement.search_placement` for one recording.
"""
