"""Reading lab tests and diagnoses, which say who really fell ill, from a table, HL7 or FHIR."""

import re
from collections.abc import Iterable, Sequence
from operator import attrgetter
from pathlib import Path

import polars as pl

from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.errors import InputError
from clinicwatch.ingest.lab_results import INCONCLUSIVE, NOT_UNDERSTOOD, Outcome, outcome_of
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import VisitGrouper
from clinicwatch.ingest.observations.types import ParsedObservation, RawValue, Value
from clinicwatch.ingest.tables.columns import Table
from clinicwatch.ingest.tables.lab_tests import (
    NOT_SELECTED,
    LabTableReader,
    storable_code,
    stored_revision,
    unfiltered_warning,
)
from clinicwatch.messages.codec import from_micros, time_column

# An observation with several values takes the outcome that comes last here.
_OUTCOMES = Outcome.NEGATIVE, Outcome.INCONCLUSIVE, Outcome.POSITIVE


class LabTestMapper(CodeMapper):
    """A mapper for lab tests and diagnoses in place of the profile's measurements.

    It treats each code that the feed's `[positives]` selects as a measurement, whose value is
    an index into `_OUTCOMES`. Versions and withdrawals then work as they do for visits.
    """

    reads_diagnoses = True

    def choose_code(self, codes: Sequence[str]) -> str | None:
        usable = (code for code in codes if code and code.isprintable())
        return next(filter(self.feed.positives.matches_code, usable), None)

    def measurement_for(self, code: str) -> None:
        return None

    def report_unmapped(self, raw: RawValue) -> None:
        self.diagnostics.leave_out(NOT_SELECTED)

    def convert(self, source: str, line: int, code: str, raw: RawValue) -> list[Value]:
        selection = self.feed.positives
        text = str(raw.value)
        # Any observation may be "true", and any quantity may be 1.
        allow_answers = bool(selection.codes) and not re.fullmatch(r"[\d.\s]+", text)
        outcome = outcome_of(text, selection, allow_answers=allow_answers)
        if outcome is Outcome.INCONCLUSIVE:  # It is kept, to replace a preliminary positive.
            self.diagnostics.warn(INCONCLUSIVE, noun="result")
        if outcome:
            return [Value(code, 0, _OUTCOMES.index(outcome))]
        if selection.codes:
            raise ValueError(f"the result of {code[:64]!r} {NOT_UNDERSTOOD}")
        self.diagnostics.leave_out("results that are neither positive nor negative are left out")
        return []

    def diagnoses(self, observations: Iterable[ParsedObservation]) -> list[Diagnosis]:
        """Return the current version of each of one input's observations, as a `Diagnosis`.

        An observation with several values is positive if any of them is.
        """
        grouper = VisitGrouper(self)
        diagnoses = []
        for observation in grouper.current_versions(observations):
            self.diagnostics.used += len(observation.values)
            highest = max(observation.values, key=attrgetter("number"), default=Value("", 0, 0))
            code = highest.measurement
            outcome = _OUTCOMES[int(highest.number)]
            positive = outcome is Outcome.POSITIVE
            if positive and not self.feed.positives.codes:
                self.diagnostics.warn(unfiltered_warning("code", code), noun="result")
            diagnoses.append(
                Diagnosis(
                    patient_id=observation.patient_id,
                    time=from_micros(observation.time),
                    positive=positive,
                    code=storable_code(code),
                    result_id=observation.result_id,
                    revision=observation.revision,
                    corrects=observation.corrects,
                    inconclusive=outcome is Outcome.INCONCLUSIVE,
                )
            )
        grouper.finish()
        return diagnoses


def read_diagnoses(path: Path, mapper: LabTestMapper) -> list[Diagnosis]:
    """Return a file's positives, and the negatives and withdrawals that may replace earlier ones.

    Raise `InputError` if the file has none of those, or if the path is a folder.
    """
    # A folder may also hold visits, which have a patient and a time and would pass for tests.
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file of positive tests")
    tables = LabTableReader(path, mapper)
    observations: list[ParsedObservation] = []
    for batch in tables.reader.batches(mapper):
        if isinstance(batch, Table):
            tables.add(batch)
        else:
            observations += batch
    diagnoses = [*tables.diagnoses(), *mapper.diagnoses(observations)]
    distinct = list(dict.fromkeys(diagnoses))
    mapper.diagnostics.finish(len(distinct), f"{path} has no usable positive test")
    return distinct


def read_positives(path: Path, mapper: LabTestMapper) -> pl.DataFrame:
    """Return `patient_id` and `time` of each positive that no later revision replaces, by time."""
    versions = sorted(read_diagnoses(path, mapper), key=attrgetter("revision"))
    highest = {
        (version.patient_id, version.result_id, version.time): version for version in versions
    }
    positives = patients_and_times(
        [diagnosis for diagnosis in highest.values() if diagnosis.positive]
    )
    if positives.is_empty():
        raise InputError(
            f"{path} has no usable positive test: all are negative, inconclusive or withdrawn"
        )
    return positives


def patients_and_times(diagnoses: Sequence[Diagnosis]) -> pl.DataFrame:
    """Return the distinct pairs of `patient_id` and `time`, in time order."""
    patients = pl.Series("patient_id", [diagnosis.patient_id for diagnosis in diagnoses], pl.String)
    times = time_column("time", [diagnosis.time for diagnosis in diagnoses])
    return pl.DataFrame([patients, times]).unique().sort("time", "patient_id")


def withdrawal_of(positive: Diagnosis) -> Diagnosis:
    """Return the negative with which a table would withdraw a positive.

    For a positive from a table, it outranks that row but no later revision of it: see
    `stored_revision`. For one from HL7 or FHIR, it is a table's negative with revision 0.
    """
    revision = stored_revision(0 if positive.result_id else positive.revision // 2, False)
    return Diagnosis(positive.patient_id, positive.time, False, positive.code, revision=revision)
