"""The version of the package, and the manufacturer name that it writes into streams."""

__version__ = "0.4.0"
#: The XDF reader recognises Chestwave's LSL streams by this name.
MANUFACTURER = "Chestwave"
