"""Delivery of alerts to people, by e-mail, chat, pager, webhook or FHIR."""
