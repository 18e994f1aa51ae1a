"""The gateway: MLLP and HTTP listeners through which a clinic's systems send data live.

It does not use the audit database. A message is acknowledged only once Kafka holds it or, if the
gateway has a spool, once it is on disk there.
"""
