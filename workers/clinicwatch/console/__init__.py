"""The web console, where staff watch the feed and answer alerts. It needs only the audit."""
