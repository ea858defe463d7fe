"""Generic signal processing: array helpers, zero-phase filters, resampling and chunked execution.

Time runs along the first axis of every array, and NaN marks a missing sample.
"""
