"""The ``chestwave`` command: argument parsing and terminal output.

A command imports the layers below only when it runs, so that ``--help`` does not load NumPy.
"""
