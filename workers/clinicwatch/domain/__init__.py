"""Visits and alerts as records, and the readers of the formats that carry them."""
