"""Early warning of illness from a live feed of clinic visits.

The interface is the command line, the Kafka topics and the SQL schema. Modules here are internal.
"""
