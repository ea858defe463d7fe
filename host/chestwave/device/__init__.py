"""The board, as seen from the host: serial link, recorder, flashing, diagnostics and calibration.

Bytes pass from `port` through `frames` and `link` to `stream`, which assigns sample indices, and to
`recorder`, which writes the file. `flash`, `doctor`, `bench` and `calibration` implement those commands.
"""
