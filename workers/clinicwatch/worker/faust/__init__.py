"""The Faust app, and our changes to its consumer and table. The rest of `worker` builds on it."""
