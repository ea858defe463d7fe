"""Lab Streaming Layer (LSL): publishes a running recording, and imports the markers of an experiment."""
