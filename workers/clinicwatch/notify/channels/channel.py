"""What all channels have in common."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from clinicwatch.notify.notice import Notice


class DeliveryError(Exception):
    """The receiver did not accept a message. The text holds no URL, secret or patient."""


class Address(NamedTuple):
    """Where a channel sends, without its credentials."""

    label: str  # It is safe to show, and names a route that has no name.
    key: str  # It stays the same when a secret is rotated.
    detail: str  # It tells apart two addresses with the same key, and is only ever hashed.
    is_shared: bool = False  # Only a secret says who gets it, so other receivers have this key too.


class Channel(Protocol):
    """Sends to one address."""

    address: Address
    summarises: bool  # A flood may be sent as one message.

    async def send(self, notices: Sequence[Notice]) -> None:
        """Send one message. Raise `DeliveryError` unless the receiver has accepted it."""
