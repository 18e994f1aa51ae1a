"""A source is one of the systems that send to the gateway, such as a laboratory."""

# The gateway puts this header on each visit and test. Its value is the name of their source.
SOURCE_HEADER = "clinicwatch.source"

# The gateway gives this reason for ignoring a message that has results, but none with our codes.
UNKNOWN_CODES = "unknown codes"
