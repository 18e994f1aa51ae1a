"""Measuring a model and its baselines, and reporting the figures."""
