"""The audit: the Postgres database that is the source of truth for every decision."""
