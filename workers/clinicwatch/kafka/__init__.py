"""Kafka clients, topic administration and checks of a cluster. Nothing here imports Faust."""
