"""Run by `clinicwatch init`, inside the transaction that it hands over."""

from alembic import context

context.configure(context.config.attributes["connection"], version_table_schema="audit")
context.run_migrations()
