"""The queries that write the audit and read it back."""
