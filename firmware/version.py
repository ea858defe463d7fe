"""The firmware's version, which `identify` reports and `chestwave flash` confirms."""

VERSION = "0.2.1"
