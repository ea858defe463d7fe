"""Deterministic fault injection for the whole data path, from the sensor to the server's disk.

`faults` defines the kinds of fault, and `schedule` generates a random schedule of them from a seed.
`simulator` runs the real code under that schedule, in simulated time and on one thread. `invariants` compares
the resulting files with the ground truth. A seed always reproduces the same run.
"""
