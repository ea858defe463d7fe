"""The served directory and its databases. Nothing here needs the ``server`` extra."""
