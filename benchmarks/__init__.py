"""Speed, memory and accuracy against their targets. Run them with `python -m benchmarks [NAME...]`."""
