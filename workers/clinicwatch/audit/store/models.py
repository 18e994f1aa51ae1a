"""Store the models in the audit, so that each decision can be recomputed by its own model."""

from sqlalchemy import Connection, text

from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel


def store_model(connection: Connection, model: TrainedModel) -> None:
    """Store a model with its files, unless the audit has that version already."""
    inserted = connection.execute(
        text("""
            INSERT INTO audit.models (version, profile, watch_limit, window_seconds)
            VALUES (:version, :profile, :watch_limit, :window_seconds)
            ON CONFLICT DO NOTHING
        """),
        {
            "version": model.version,
            "profile": model.profile.name,
            "watch_limit": model.settings.watch_limit,
            "window_seconds": model.profile.window / 1e6,
        },
    )
    if inserted.rowcount:
        connection.execute(
            text("INSERT INTO audit.model_files VALUES (:version, :name, :content)"),
            [
                {"version": model.version, "name": name, "content": content}
                for name, content in model.files.items()
            ],
        )


def stored_model(connection: Connection, version: str) -> TrainedModel:
    """Return one model. Raise `InputError` if it is missing or its files were altered."""
    query = text("SELECT name, content FROM audit.model_files WHERE version = :version")
    files = {row.name: row.content for row in connection.execute(query, {"version": version})}
    if not files:
        raise InputError(f"the audit holds no model {version}")
    model = TrainedModel.from_files(files)
    if model.version != version:
        raise InputError(f"the stored files of model {version} were altered")
    return model


def stored_models(connection: Connection) -> dict[str, TrainedModel]:
    """Return every stored model, by version."""
    versions = connection.scalars(text("SELECT version FROM audit.models")).all()
    return {version: stored_model(connection, version) for version in versions}
