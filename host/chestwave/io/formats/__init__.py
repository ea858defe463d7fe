"""The readers and writers of each file format. The docstring of `chestwave.io` explains how to add one."""
