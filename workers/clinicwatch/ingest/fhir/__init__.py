"""The reader of FHIR R4 resources."""
