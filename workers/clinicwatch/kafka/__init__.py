"""Kafka clients, topics and checks of a cluster. Nothing here imports Faust."""
