"""Measures derived from a waveform or from acceleration: breaths, rates, events, posture and activity.

`measure.measure_waveform` is the entry point for a waveform. It runs `preprocess`, `excursion`, `breaths`,
`events`, `cycles`, `quality` and `rates`, and returns `results.Measures`. `posture`, `asynchrony` and
`activity` also need the acceleration, and `episodes` and `by_posture` combine their results. No module here
reads or writes user files.
"""
