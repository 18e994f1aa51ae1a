"""The Faust app, and our changes to its consumer and table."""
