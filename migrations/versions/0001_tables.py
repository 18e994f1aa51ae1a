"""The tables of the audit."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

revision = "0001"
down_revision = None

# Identifiers are compared as bytes: quicker, and unaffected by an upgrade of the system's locales.
ID = sa.Text(collation="C")
TIME = sa.DateTime(timezone=True)


def required(name: str, kind: Any, comment: str, default: str | None = None) -> sa.Column[Any]:
    server_default = sa.text(default) if default else None
    return sa.Column(name, kind, nullable=False, comment=comment, server_default=server_default)


def optional(name: str, kind: Any, comment: str) -> sa.Column[Any]:
    return sa.Column(name, kind, comment=comment)


def counter() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger, sa.Identity(), primary_key=True, comment="Row number.")


def table(name: str, comment: str, *parts: Any) -> None:
    op.create_table(name, *parts, schema="audit", comment=comment)


def upgrade() -> None:
    table(
        "models",
        "Every model that has made a decision.",
        required("version", ID, "A hash of the model's files."),
        required("profile", sa.Text, "The name of its profile."),
        required("added_at", TIME, "When it was first used.", "now()"),
        sa.PrimaryKeyConstraint("version"),
    )
    table(
        "model_files",
        "The files of each model directory, so that decisions can be recomputed.",
        required("version", ID, "The model."),
        required("name", sa.Text, "The file's name."),
        required("content", sa.LargeBinary, "The file's bytes."),
        sa.PrimaryKeyConstraint("version", "name"),
        sa.ForeignKeyConstraint(["version"], ["audit.models.version"]),
    )
    table(
        "decisions",
        "One row a visit: what came in, what was computed and what was decided.",
        required("patient_id", ID, "The patient."),
        required("visit_id", ID, "The visit; unique for its patient."),
        required("seq", sa.Integer, "1, 2, 3… in the order that the patient's visits arrived."),
        required("time", TIME, "When the visit took place."),
        optional("clinic_id", ID, "The clinic, if the visit named one."),
        optional("region", ID, "The region for local incidence, if the visit named one."),
        required("measurements", JSONB, "The profile's measurements as received."),
        optional("out_of_range", ARRAY(sa.Text), "Implausible measurements, treated as missing."),
        required("outcome", ID, "warming_up, no_change, screened_out, muted, alert or late."),
        optional("risk", sa.Double, "Calibrated probability of illness; null if late."),
        optional("hazard", sa.Double, "Prior probability of a change at this visit."),
        optional("onset", TIME, "When the change that the rule looked at began."),
        optional("change_probability", sa.Double, "Posterior probability of a recent change."),
        optional("baseline_risk", sa.Double, "The patient's risk before the onset."),
        optional("screening_statistic", sa.Double, "T of the test that risk rose at the onset."),
        optional("screening_p_value", sa.Double, "Its one-sided p-value: a score, no guarantee."),
        optional(
            "muted_until", TIME, "When the window of the patient's latest alert ends or ended."
        ),
        required("rule", ID, "The alert rule: posterior, paper or threshold."),
        required("model_version", ID, "The model; see audit.models."),
        optional("kafka_partition", sa.Integer, "Where the visit was read; null for a backfill."),
        optional("kafka_offset", sa.BigInteger, "Its offset in that partition."),
        required("decided_at", TIME, "When the decision was made, by the worker's clock."),
        sa.PrimaryKeyConstraint("patient_id", "seq"),
        sa.UniqueConstraint("patient_id", "visit_id"),
        sa.Index("decisions_time", "time"),
        sa.Index(
            "decisions_decided_at",
            "decided_at",
            postgresql_using="brin",
            postgresql_with={"autosummarize": "on"},
        ),
    )
    table(
        "alerts",
        "One row an alert, with what subscribers were told.",
        required("alert_id", ID, "Derived from the patient and the visit."),
        required("patient_id", ID, "The patient."),
        required("visit_id", ID, "The visit that raised it."),
        optional("clinic_id", ID, "That visit's clinic."),
        required("time", TIME, "That visit's time."),
        required("onset", TIME, "When the rise in risk most probably began."),
        required("window_end", TIME, "The end of the alert window."),
        required("risk", sa.Double, "Calibrated probability of illness at the visit."),
        optional("baseline_risk", sa.Double, "The patient's risk before the onset."),
        required("change_probability", sa.Double, "Posterior probability of a recent change."),
        optional("screening_statistic", sa.Double, "T of the test that risk rose at the onset."),
        optional("screening_p_value", sa.Double, "Its one-sided p-value: a score, no guarantee."),
        required("reasons", JSONB, "The measurements that drove the rise, strongest first."),
        required("rule", ID, "The alert rule."),
        required("model_version", ID, "The model; see audit.models."),
        required("raised_at", TIME, "When it was audited.", "now()"),
        sa.PrimaryKeyConstraint("alert_id"),
        sa.UniqueConstraint("patient_id", "visit_id"),
        sa.Index("alerts_window_end", "window_end"),
    )
    table(
        "alert_actions",
        "What staff did about an alert. The newest action is its status.",
        counter(),
        required("alert_id", ID, "The alert."),
        required("action", sa.Text, "acknowledged, confirmed or dismissed."),
        required("actor", sa.Text, "Who acted, as they named themselves."),
        optional("note", sa.Text, "What they wrote."),
        required("acted_at", TIME, "When.", "now()"),
        sa.CheckConstraint("action IN ('acknowledged', 'confirmed', 'dismissed')"),
        sa.ForeignKeyConstraint(["alert_id"], ["audit.alerts.alert_id"]),
        sa.Index("alert_actions_alert_id", "alert_id", "id"),
    )
    table(
        "dead_letters",
        "Messages that could not be used, whole, with the reason.",
        counter(),
        required("cause", ID, "The kind of fault, such as malformed or conflict."),
        required("detail", sa.Text, "The fault in words."),
        optional("key", sa.LargeBinary, "The message's key."),
        optional("value", sa.LargeBinary, "The message's value."),
        required("headers", sa.LargeBinary, "The message's headers, as MessagePack pairs."),
        required("kafka_partition", sa.Integer, "Where the message was read."),
        required("kafka_offset", sa.BigInteger, "Its offset in that partition."),
        required("received_at", TIME, "When it was refused.", "now()"),
        optional("redriven_at", TIME, "When `redrive` sent it again."),
    )
    table(
        "outbox",
        "Internal: alerts and dead letters that Kafka has yet to acknowledge.",
        counter(),
        optional("alert_id", ID, "The alert to send, or null."),
        optional("dead_letter_id", sa.BigInteger, "The dead letter to send, or null."),
        required("leased_until", TIME, "A worker is sending it until then.", "'-infinity'"),
    )
    table(
        "offsets",
        "Internal: how far each partition of the visits topic has been audited.",
        required("topic_id", sa.Uuid, "Kafka's id of the topic, new whenever it is made anew."),
        required("partition", sa.Integer, "The partition."),
        required("next_offset", sa.BigInteger, "Everything below this offset is audited."),
        optional("end_offset", sa.BigInteger, "The partition's end when its worker last looked."),
        optional("model_version", ID, "That worker's model."),
        optional("seen_at", TIME, "When that worker last looked."),
        sa.PrimaryKeyConstraint("topic_id", "partition"),
    )
    table(
        "incidence",
        "Daily regional incidence, from which the hazard is computed.",
        required("region", ID, "As visits name it."),
        required("day", sa.Date, "The day of the count."),
        optional("cases", sa.Double, "New cases; a correction may be negative."),
        optional("population", sa.Double, "The region's population."),
        optional("probability", sa.Double, "A ready daily probability, in place of those two."),
        required("loaded_at", TIME, "When `hazard` last wrote the row.", "clock_timestamp()"),
        sa.PrimaryKeyConstraint("region", "day"),
        sa.Index("incidence_loaded_at", "loaded_at"),
    )
    table(
        "erasures",
        "One row each time a patient was erased. It does not say who the patient was.",
        counter(),
        required("reason", sa.Text, "The authority for it."),
        required("decisions", sa.BigInteger, "How many decisions were removed."),
        required("erased_by", sa.Text, "The database user.", "session_user"),
        required("erased_at", TIME, "When.", "now()"),
    )
