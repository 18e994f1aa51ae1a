"""The ways of sending a message: Apprise for people, and HTTP for webhooks and FHIR."""
