"""The state of the feed and its problems, read from the audit."""
