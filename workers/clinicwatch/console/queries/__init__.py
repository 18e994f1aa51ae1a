"""The console's queries of the audit database, one module for each page or part of a page."""
