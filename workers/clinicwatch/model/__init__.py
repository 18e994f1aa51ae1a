"""A trained model and its inputs: the profile, sessions, features, classifier and settings."""
