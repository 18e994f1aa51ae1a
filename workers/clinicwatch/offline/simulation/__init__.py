"""Simulated patients, for the demo, the tests and the benchmarks."""
