"""Kafka: the Faust worker, its topics and the alert relay."""
