"""Offline work: simulate a cohort, train a model, evaluate it."""
