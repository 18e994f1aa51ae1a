"""Checks that the audit is complete and unaltered."""
