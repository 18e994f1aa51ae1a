"""From the bytes of one message to the records that Kafka must hold for it."""

import json
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from io import BytesIO
from typing import NamedTuple

import msgspec

from clinicwatch.domain.diagnosis import DIAGNOSIS_HEADER, Diagnosis
from clinicwatch.domain.visit import CLOCK_SKEW, Visit
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import SNIFF_BYTES, Source
from clinicwatch.ingest.fhir import reader as fhir
from clinicwatch.ingest.fhir.references import ReferenceScope
from clinicwatch.ingest.hl7 import reader as hl7v2
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import VisitGrouper
from clinicwatch.ingest.observations.types import LAB_TEST, MERGED, ParsedObservation
from clinicwatch.ingest.positives import LabTests
from clinicwatch.messages import codec, validation
from clinicwatch.messages.codec import Headers
from clinicwatch.messages.validation import InvalidMessageError

KEPT_BYTES = 900_000  # of a dead letter: what a broker takes by default, less room for the rest
MOST_FAULTS = 1000  # lines of one request; what follows them is kept unread
MERGE_REFUSED = "a merge of patients cannot be applied: their earlier results stay under the old id"


class Outgoing(NamedTuple):
    key: bytes | None
    value: bytes
    headers: Headers = ()


class Reading(NamedTuple):
    records: list[Outgoing]
    fault: str | None = None  # why all or part of the message is among them as a dead letter
    report: Diagnostics | None = None


def dead_letter(content: bytes, fault: str, patient: str | None = None) -> Outgoing:
    """It goes by the visits topic, so that the worker audits it and counts it among the refused."""
    if len(content) > KEPT_BYTES:
        fault = f"{fault}; only its first {KEPT_BYTES} bytes are kept"
    detail = fault.encode(errors="replace").replace(b"\0", b"")[:1000]
    key = patient.encode() if patient else None
    return Outgoing(key, content[:KEPT_BYTES], [(codec.REFUSED_HEADER, detail)])


class Translator:
    def __init__(self, interpreter: CodeMapper) -> None:
        self._interpreter = interpreter
        self._tests = None
        if interpreter.feed.positives.codes:
            own = interpreter.vocabulary, interpreter.feed, interpreter.hints, interpreter.report
            self._tests = LabTests(*own)
            self._tests.register = interpreter.register

    def text(self, content: bytes) -> str:
        source = Source("message", BytesIO(content), content[:SNIFF_BYTES], alone=True)
        try:
            return source.text(self._interpreter.hints.encoding).read()
        except UnicodeError:
            return ""

    def hl7(self, content: bytes) -> Reading:
        lines = self.text(content).split("\n")
        return self._read(content, lambda own: hl7v2.read_observations("message", lines, own))

    def fhir(self, content: bytes, named: tuple[str, str] | None = None) -> Reading:
        """`named` is the type and the id of the resource that it must be."""

        def results(interpreter: CodeMapper) -> Iterable[ParsedObservation]:
            try:
                resource = json.loads(content)
            except (ValueError, RecursionError):
                raise InputError("it is not JSON, the only form of FHIR that is read") from None
            if named and (
                not fhir.is_resource(resource)
                or (resource["resourceType"], resource.setdefault("id", named[1])) != named
            ):
                raise InputError(f"it is not the {named[0]} that the address names")
            return fhir.read_observations(
                "message, item", 1, resource, interpreter, ReferenceScope()
            )

        return self._read(content, results)

    def visits(self, content: bytes) -> Reading:
        """One visit, or one a line. Only the lines that are unusable become dead letters."""
        content = content.removeprefix(b"\xef\xbb\xbf")
        lines = [content] if _is_one_value(content) or not content.strip() else content.split(b"\n")
        records, faults, latest = [], [], datetime.now(UTC) + CLOCK_SKEW
        for number, line in enumerate(lines, 1):
            try:
                if line.strip() or len(lines) == 1:
                    for visit in validation.read_message(line, self._interpreter.zone, latest):
                        validation.resolve_measurements(
                            visit.measurements or {}, self._interpreter.vocabulary
                        )
                        records.append(self._record(self._in_profile_terms(visit)))
            except InvalidMessageError as error:
                faults.append(f"line {number}: {error.args[1]}")
                records.append(dead_letter(line, error.args[1]))
                if len(faults) >= MOST_FAULTS:
                    records.append(
                        dead_letter(b"\n".join(lines[number:]), "it follows too many bad lines")
                    )
                    break
        return Reading(records, faults[0] if faults else None)

    def _in_profile_terms(self, visit: Visit) -> Visit:
        """The worker does not know the feed's own names."""
        resolve = self._interpreter.vocabulary.resolve
        if visit.measurements and self._interpreter.feed.codes and not visit.results:
            given = visit.measurements.items()
            visit.measurements = {
                resolve(key) or key: value for key, value in given if value is not None
            }
        return visit

    def _read(
        self, content: bytes, results: Callable[[CodeMapper], Iterable[ParsedObservation]]
    ) -> Reading:
        said: list[str] = []
        interpreter = self._interpreter.for_next(report := Diagnostics(said.append))
        try:
            records = list(
                map(self._record, VisitGrouper(interpreter).join(list(results(interpreter))))
            )
            if self._tests:
                tests = self._tests.for_next(of_tests := Diagnostics(said.append))
                records += map(_diagnosis_record, tests.diagnoses(list(results(tests))))
                interpreter.register.named |= tests.register.named
                report.bad_rows |= of_tests.bad_rows
                report.used += of_tests.used
                del report.left_out[LAB_TEST], report.warnings[LAB_TEST, "result"]
        except (InputError, InvalidMessageError) as error:
            fault = str(error.args[-1])
            return Reading([dead_letter(content, fault)], fault)
        if (MERGED, "merge") in report.warnings:
            fault = MERGE_REFUSED
        elif report.bad_rows:
            fault = next(line for line in said if line.startswith("bad row")).removeprefix(
                "bad row: "
            )
        elif not records:
            fault = ": ".join(["it has no usable result", *report.main_cause()])
        else:
            return Reading(records, None, report)
        patients = set(interpreter.register.named)  # so that an erasure finds it
        patient = patients.pop() if len(patients) == 1 else None
        return Reading([*records, dead_letter(content, fault, patient)], fault, report)

    def _record(self, visit: Visit) -> Outgoing:
        value = msgspec.json.encode(visit)
        if len(value) > validation.MAX_MESSAGE_BYTES:
            raise InvalidMessageError("oversized", "one visit has too many results")
        return Outgoing(visit.patient_id.encode(), value)


def _diagnosis_record(diagnosis: Diagnosis) -> Outgoing:
    key, value = diagnosis.patient_id.encode(), msgspec.json.encode(diagnosis)
    return Outgoing(key, value, [(DIAGNOSIS_HEADER, b"1")])


def _is_one_value(content: bytes) -> bool:
    try:
        msgspec.json.decode(content, type=msgspec.Raw)
    except (ValueError, RecursionError):
        return False
    return True
