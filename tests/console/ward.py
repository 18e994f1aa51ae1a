"""Aliases of the helpers in `audit_builder` and `client`, for tests in other folders."""

from tests.console.audit_builder import AuditBuilder as Ward
from tests.console.audit_builder import day
from tests.console.client import running_console as console_on

__all__ = ["Ward", "console_on", "day"]
