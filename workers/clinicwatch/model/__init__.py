"""What is learnt from a cohort: its profile, features, classifier and detector settings."""
