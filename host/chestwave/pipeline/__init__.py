"""The analysis of a recording: `offline` for a complete one, and `streaming` for one that is being made.

The other modules hold their settings and results, manual corrections, model files and parallel execution.
"""
