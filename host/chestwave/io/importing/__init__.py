"""The steps that all importers share: channel selection, timing, units and validation.

An importer describes its channels to `layout.find_layout`, puts them on one sample grid with
`assemble.resample_to_uniform_grid`, and returns the result of `assemble.assemble_recording`.
"""
