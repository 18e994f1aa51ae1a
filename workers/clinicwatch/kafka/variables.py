"""The variables that name the topics and secure the connections to Kafka.

They have no flags, because other users of a machine can read a command line.
"""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Variable:
    """An environment variable. Its `str` is its name."""

    name: str
    meaning: str
    choices: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.name

    def read(self) -> str | None:
        """Return the value, or None if the variable is unset or empty."""
        return os.environ.get(self.name) or None


TOPIC_PREFIX = Variable(
    "CLINICWATCH_TOPIC_PREFIX",
    "Replaces `clinic` in the topics and the consumer group. Give each prefix its own database.",
)
CA_FILE = Variable(
    "CLINICWATCH_KAFKA_CA_FILE", "The CA to trust in place of the system's. It turns TLS on."
)
CERT_FILE = Variable("CLINICWATCH_KAFKA_CERT_FILE", "A client certificate. It turns TLS on.")
KEY_FILE = Variable("CLINICWATCH_KAFKA_KEY_FILE", "The certificate's key, if not in that file.")
USERNAME = Variable("CLINICWATCH_KAFKA_USERNAME", "The SASL user. It turns SASL over TLS on.")
PASSWORD = Variable("CLINICWATCH_KAFKA_PASSWORD", "That user's password.")
MECHANISM = Variable(
    "CLINICWATCH_KAFKA_MECHANISM",
    "The SASL mechanism. The default is `PLAIN`, or `OAUTHBEARER` if one of its variables is set.",
    ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"),
)
TOKEN_ENDPOINT_URL = Variable(
    "CLINICWATCH_KAFKA_OAUTHBEARER_TOKEN_ENDPOINT_URL",
    "An OIDC token endpoint. It turns SASL over TLS on. It must be `https://`, unless it is on "
    "loopback or the protocol is `SASL_PLAINTEXT`.",
)
CLIENT_ID = Variable("CLINICWATCH_KAFKA_OAUTHBEARER_CLIENT_ID", "The client's id at that endpoint.")
CLIENT_SECRET = Variable(
    "CLINICWATCH_KAFKA_OAUTHBEARER_CLIENT_SECRET", "The client's secret, sent by HTTP Basic."
)
SCOPE = Variable("CLINICWATCH_KAFKA_OAUTHBEARER_SCOPE", "The scope to ask for, if any.")
EXTENSIONS = Variable(
    "CLINICWATCH_KAFKA_OAUTHBEARER_EXTENSIONS",
    "SASL extensions, such as `logicalCluster=lkc-1,identityPoolId=pool-2`.",
)
HTTPS_CA_LOCATION = Variable(
    "CLINICWATCH_KAFKA_HTTPS_CA_LOCATION",
    "A file with the CA to trust for the token endpoint, in place of the system's.",
)
PROTOCOL = Variable(
    "CLINICWATCH_KAFKA_PROTOCOL",
    "The security protocol, in place of the one that the other variables imply.",
    ("PLAINTEXT", "SSL", "SASL_SSL", "SASL_PLAINTEXT"),
)
