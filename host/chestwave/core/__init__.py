"""The types that every layer shares: recordings, annotations, sensor positions, errors and progress."""
