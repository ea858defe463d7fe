"""MicroPython runs this file after every reset."""

from instrument import Instrument

Instrument().run()
