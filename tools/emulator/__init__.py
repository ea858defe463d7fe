"""The firmware on real MicroPython, in an emulated RP2040 wired to the virtual board's circuit."""
