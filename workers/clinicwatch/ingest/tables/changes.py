"""Applying a feed file to the rows that a database sends as messages."""

from msgspec.structs import asdict

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.messages.rows import RowFormat

# The role of a row's column that each key of a feed's [columns] names.
_ROLES = {
    "patient": "patient_id",
    "visit": "visit_id",
    "clinic": "clinic_id",
    **{key: key for key in ("time", "region", "code", "value", "unit", "result_id", "status")},
}


def row_format(profile: Vocabulary, feed: Feed) -> RowFormat:
    """Return how to read rows. Raise `InputError` if the feed does not fit the profile."""
    given = asdict(feed.columns)
    columns = {role: given[key] for key, role in _ROLES.items() if given[key]}
    return RowFormat(feed.extend(profile), columns, feed.default_units(profile).get)
