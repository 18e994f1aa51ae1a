"""The gateway: MLLP and HTTP listeners through which a clinic's systems send data live.

It has no database. A message is acknowledged only once Kafka holds it.
"""
