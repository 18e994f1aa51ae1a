"""The messages on the Kafka topics: encoding, validation and their published schemas."""
