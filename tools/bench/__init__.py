"""The benchmarks that produce the speed and memory figures in the docs."""
