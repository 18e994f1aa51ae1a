"""Observations as HL7, FHIR and long tables send them, and their grouping into visits."""
