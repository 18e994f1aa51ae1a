"""Fitting and tuning a model and its baselines."""
