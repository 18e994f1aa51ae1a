"""The connection to Postgres, its migrations and its roles."""
