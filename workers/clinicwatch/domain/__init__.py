"""The types and rules that all other packages share: visits, alerts, measurements and units."""
