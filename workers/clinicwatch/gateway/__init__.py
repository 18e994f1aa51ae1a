"""The doors through which a clinic's systems send results live. It keeps nothing but in Kafka."""
