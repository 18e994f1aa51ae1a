"""Merges of duplicate ids: which ids are one patient, and which visits that patient then has."""
