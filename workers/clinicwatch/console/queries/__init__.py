"""What the console asks of the audit."""
