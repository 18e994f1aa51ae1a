"""Readers that turn what clinics send (tables, HL7 v2 and FHIR) into visits.

An input is a file, a folder or an archive. It passes through these steps:

1. `common.files` opens folders and archives, and decodes text.
2. `dispatch` detects each file's format and calls a parser in `tables`, `hl7` or `fhir`.
3. For a table, `tables.columns` finds each column's role, and `table_reader` parses the cells as
   identifiers, numbers and times. Each row of a wide table is one visit.
4. HL7, FHIR and long tables hold single observations. `observations.code_mapping` maps their codes
   and units to the profile's measurements, `observations.patient_ids` chooses the patient id, and
   `observations.grouping` groups them into visits. The gateway runs this step on each message.
5. `visits` drops duplicates and replaced versions, and sorts the rest by time.

`positives`, `patients` and `incidence` read lab tests, the roster and local incidence with the same
parsers. A feed file (`common.feed_config`) gives one source's own codes, units and column names.

Every observation is either used or counted as left out, with a cause, by `common.diagnostics`. Rows
carry their `source` and `line`, so that an error can say where it is without quoting patient data.
"""
