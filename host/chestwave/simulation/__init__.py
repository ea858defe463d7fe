"""Simulation of a breathing subject and of the instrument, with known ground truth.

`torso` and `breathing` model the subject, and `simulate` samples it directly into a recording. `board`
instead runs the unmodified firmware on a model of the Pico (`pico`, `machine`) and of its circuit (`circuit`,
`adxl345`, `i2c_chips`), into which tests can inject faults.
"""
