"""The Postgres audit: the one record of what was decided."""
