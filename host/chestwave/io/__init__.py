"""Reading and writing files.

`read.py` detects the format of an input and `write.py` that of an output. Each format has a module in
`formats/`. Channel selection, units and timing are implemented once for all formats, in `importing/`.

To add a format that can be read (`formats/biopac.py` is a short example):

1. Write ``read_NAME(path, options)`` in `formats/NAME.py`. It passes the channel names to `find_layout`, a
   `SourceChannel` for each channel to `resample_to_uniform_grid`, and the result to `assemble_recording`.
2. Add a row to `INPUT_FORMATS` in `read.py`.

To add one that can be written, write ``write_NAME(chunked, path, annotations)`` with `output.open_atomic`,
and add a row to `OUTPUT_FORMATS` in `write.py`.
"""
