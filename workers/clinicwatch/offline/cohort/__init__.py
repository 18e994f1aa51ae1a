"""A labelled cohort, and what training and evaluation both compute on it."""
