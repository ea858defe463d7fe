"""The state of each served recording, and the live estimation and analysis that update it."""
