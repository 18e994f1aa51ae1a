"""The page on which staff watch the feed. It knows only the audit database."""
