"""Translation of one HL7, FHIR or JSON message into records for the visits topic."""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from io import BytesIO
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from clinicwatch.domain.deletion import DELETION_HEADER, ResourceDeletion
from clinicwatch.domain.diagnosis import DIAGNOSIS_HEADER, Diagnosis
from clinicwatch.domain.roster import Merge, RosterUpdate
from clinicwatch.domain.source import SOURCE_HEADER, UNKNOWN_CODES
from clinicwatch.domain.visit import CLOCK_SKEW, Visit
from clinicwatch.errors import InputError
from clinicwatch.gateway import fhir_requests
from clinicwatch.gateway.fhir_requests import BundleResult, EntryDiagnostics, Target
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import SNIFF_BYTES, Source
from clinicwatch.ingest.common.roster import Roster
from clinicwatch.ingest.fhir import reader as fhir_reader
from clinicwatch.ingest.fhir.notifications import entries_of, notification_type
from clinicwatch.ingest.fhir.references import ReferenceScope
from clinicwatch.ingest.hl7 import reader as hl7_reader
from clinicwatch.ingest.hl7.batches import read_header, split_batch
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import VisitGrouper
from clinicwatch.ingest.observations.types import LAB_TEST, ParsedObservation
from clinicwatch.ingest.positives import LabTestMapper
from clinicwatch.ingest.tables.changes import row_format
from clinicwatch.messages import codec, validation
from clinicwatch.messages.codec import IGNORED_HEADER, MAX_SOURCE_LENGTH, Headers
from clinicwatch.messages.envelopes import NothingOfOurs
from clinicwatch.messages.redaction import without_names
from clinicwatch.messages.validation import InvalidMessageError

# This is a broker's default limit for a record, less room for the key and the headers.
MAX_DEAD_LETTER_BYTES = 900_000
# After this many bad lines, the rest of a request becomes one dead letter without being parsed.
MAX_BAD_LINES = 1000

# Parses one message, using the given mapper to decide which codes are of interest.
_Parse = Callable[[CodeMapper], Iterable[ParsedObservation]]


class OutgoingRecord(NamedTuple):
    """A Kafka record that is to be written to the visits topic."""

    key: bytes | None
    value: bytes
    headers: Headers = ()


class Translation(NamedTuple):
    """The records that Kafka must hold before a message is acknowledged."""

    records: list[OutgoingRecord]
    fault: str | None = None  # why all or part of the message was not understood
    diagnostics: Diagnostics | None = None  # for HL7 and FHIR, which observations were used
    ignored: str | None = None  # why the message, which has no fault, holds nothing of ours
    parts: Sequence["Translation"] = ()  # for an HL7 batch, what became of each message
    bundle: BundleResult | None = None  # for a FHIR transaction or batch that was read


class Sender(NamedTuple):
    """The FHIR server that a request came from."""

    name: str = ""  # what its Subscription calls it, if anything
    address: str = "::"


class _Receipt(NamedTuple):
    """The fields by which a worker matches a FHIR deletion to the versions before it."""

    sender: str
    accepted_at: int


def nothing_of_ours(
    source: str, reason: str, diagnostics: Diagnostics | None = None
) -> Translation:
    """Return the translation of a sound message that holds nothing to store.

    Its one record lets a worker notice a source that sends nothing else. `reason` must be a fixed
    phrase, and `source` must hold no patient data.
    """
    name = _source_name(source)
    record = OutgoingRecord(name, name, [(IGNORED_HEADER, reason.encode())])
    return Translation([record], diagnostics=diagnostics, ignored=reason)


class Translator:
    """Translates messages with the parsers that read files. Bad input becomes a dead letter."""

    def __init__(self, mapper: CodeMapper) -> None:
        self.feed = mapper.feed
        self._mapper = mapper
        self._row_format = row_format(mapper.vocabulary, mapper.feed)
        self._lab_tests = None
        if mapper.feed.positives.codes:
            self._lab_tests = LabTestMapper(
                mapper.vocabulary, mapper.feed, mapper.hints, mapper.diagnostics
            )
            # Lab tests and measurements must resolve patient ids in the same way.
            self._lab_tests.patient_ids = mapper.patient_ids

    def hl7(self, content: bytes) -> Translation:
        """Translate an HL7 v2 message, or each message of a batch."""
        parts = [self._hl7_as_one_input(message) for message in split_batch(content)]
        if len(parts) == 1:
            return parts[0]
        fault = next((part.fault for part in parts if part.fault), None)
        # A message that cancels an order is understood only together with that order's results.
        if fault and not (together := self._hl7_as_one_input(content)).fault:
            return together
        records = [record for part in parts for record in part.records]
        return Translation(records, fault, parts=parts)

    def fhir(
        self, content: bytes, target: Target | None = None, sender: Sender | None = None
    ) -> Translation:
        """Translate a FHIR resource or bundle in JSON. `target` is what a PUT's URL names."""
        try:
            resource = fhir_requests.read_resource(content, target)
        except InputError as error:
            return self.rejection(content, str(error))
        kind = notification_type(resource)
        if kind in ("handshake", "heartbeat") and len(entries_of(resource)) == 1:
            # A refusal would disable the Subscription, so these do not wait for Kafka.
            return Translation([], ignored=kind)

        entry = target.entry() if target else None

        def parse(mapper: CodeMapper) -> Iterable[ParsedObservation]:
            return fhir_reader.read_observations(
                "message, item", 1, resource, mapper, ReferenceScope(), entry=entry
            )

        name, address = sender or Sender()
        receipt = _Receipt(name or address, codec.to_micros(datetime.now(UTC)))
        faults: dict[int, str] = {}
        translation = self._translate_observations(content, parse, name or "FHIR", receipt, faults)
        # A fault of the whole message cannot be given in the reply to an entry.
        if translation.fault and not (faults and translation.diagnostics):
            return translation
        return translation._replace(bundle=fhir_requests.bundle_result(resource, faults))

    def visits(self, content: bytes) -> Translation:
        """Translate one visit in JSON, or one on each line. Only bad lines become dead letters.

        A visit with an unreadable value is a fault too, but it is stored, with that value's text.
        """
        content = content.removeprefix(BOM_UTF8)
        is_one_message = _is_one_json_value(content) or not content.strip()
        lines = [content] if is_one_message else content.split(b"\n")
        latest_time = datetime.now(UTC) + CLOCK_SKEW
        records = []
        faults: list[str] = []
        bad_lines = 0
        for number, line in enumerate(lines, 1):
            if len(lines) > 1 and not line.strip():
                continue
            try:
                zone = self._mapper.zone
                for visit in validation.read_message(line, zone, latest_time, self._row_format):
                    # This raises for measurements that the worker would reject.
                    _, unreadable, _ = validation.resolve_measurements(
                        visit.measurements or {}, self._mapper.vocabulary
                    )
                    records.append(_visit_record(self._with_profile_names(visit)))
                    faults += (f"line {number}: {name} is not a number" for name in unreadable)
            except NothingOfOurs as nothing:
                reason = "unknown codes" if nothing.code else "no results"
                records += nothing_of_ours(nothing.source, reason).records
            except InvalidMessageError as error:
                detail = error.args[1]
                faults.append(f"line {number}: {detail}")
                records.append(self._dead_letter(line, detail))
                bad_lines += 1
                if bad_lines >= MAX_BAD_LINES:
                    rest = b"\n".join(lines[number:])
                    records.append(self._dead_letter(rest, "it follows too many bad lines"))
                    break
        return Translation(records, faults[0] if faults else None)

    def rejection(self, content: bytes, fault: str) -> Translation:
        """Return the translation of a message that is wholly unusable: one dead letter."""
        return Translation([self._dead_letter(content, fault)], fault)

    def _dead_letter(
        self, content: bytes, fault: str, patient_id: str | None = None
    ) -> OutgoingRecord:
        """Return a record that is marked as refused.

        It goes to the visits topic, so that a worker audits it and counts it with the other dead
        letters.
        """
        content, fault = without_names(content, fault)
        if len(content) > MAX_DEAD_LETTER_BYTES:
            fault = f"{fault}; only its first {MAX_DEAD_LETTER_BYTES} bytes are kept"
        detail = fault.encode(errors="replace").replace(b"\0", b"")[:1000]
        key = patient_id.encode() if patient_id else None
        return OutgoingRecord(
            key, content[:MAX_DEAD_LETTER_BYTES], [(codec.REFUSED_HEADER, detail)]
        )

    def _hl7_as_one_input(self, content: bytes) -> Translation:
        lines = self._decode(content).split("\n")
        return self._translate_observations(
            content,
            lambda mapper: hl7_reader.read_observations("message", lines, mapper),
            _hl7_source(content),
        )

    def _decode(self, content: bytes) -> str:
        """Return the message as text, or an empty string if it cannot be decoded."""
        source = Source("message", BytesIO(content), content[:SNIFF_BYTES], named_by_user=True)
        try:
            return source.text(self._mapper.hints.encoding).read()
        except UnicodeError:
            return ""

    def _with_profile_names(self, visit: Visit) -> Visit:
        """Rename the measurements in place, because the worker does not know the feed's codes."""
        resolve = self._mapper.vocabulary.resolve
        if visit.measurements and self._mapper.feed.codes and not visit.results:
            visit.measurements = {
                resolve(name) or name: value
                for name, value in visit.measurements.items()
                if value is not None
            }
        return visit

    def _translate_observations(
        self,
        content: bytes,
        parse: _Parse,
        source: str | None,
        receipt: _Receipt | None = None,
        entry_faults: dict[int, str] | None = None,
    ) -> Translation:
        """Translate an HL7 or FHIR message into visits, diagnoses, roster updates and merges.

        If any part is unusable, the whole message is added as a dead letter after the usable parts.
        A message with nothing of ours is accepted if `source` names its sender, and else refused.
        The last two arguments are for FHIR, which notes each entry's fault in `entry_faults`.
        """
        logged: list[str] = []
        entry_faults = {} if entry_faults is None else entry_faults
        diagnostics = EntryDiagnostics(logged.append, entry_faults)
        mapper = self._mapper.for_next_input(diagnostics)
        roster = mapper.roster = Roster(diagnostics, is_live=True)
        authorities = mapper.patient_ids.authority_by_patient
        try:
            observations = list(parse(mapper))
            deletions = _take_deletions(mapper, observations, receipt)
            visits = VisitGrouper(mapper).group_all(observations)
            records = [_visit_record(_with_receipt(visit, receipt)) for visit in visits]
            if self._lab_tests:
                # The message is parsed a second time, for the codes of lab tests and diagnoses.
                lab_diagnostics = EntryDiagnostics(logged.append, entry_faults)
                lab_tests = self._lab_tests.for_next_input(lab_diagnostics)
                # The first pass has the roster, but merges must be left to the worker here too.
                lab_tests.roster = Roster(Diagnostics.silent(), is_live=True)
                lab_tests.patient_ids.authority_by_patient = authorities
                tests = list(parse(lab_tests))
                deletions += _take_deletions(lab_tests, tests, receipt)
                for diagnosis in lab_tests.diagnoses(tests):
                    stamped = replace(diagnosis, **receipt._asdict()) if receipt else diagnosis
                    records.append(_diagnosis_record(stamped))
                mapper.patient_ids.resolved_ids |= lab_tests.patient_ids.resolved_ids
                diagnostics.bad_rows |= lab_diagnostics.bad_rows
                diagnostics.used += lab_diagnostics.used
                # The first pass counted the lab tests as left out.
                del diagnostics.left_out[LAB_TEST]
                del diagnostics.warnings[LAB_TEST, "result"]
        except (InputError, InvalidMessageError) as error:
            return self.rejection(content, str(error.args[-1]))

        if records:  # Only results claim an id, or a hospital's ADT could have them refused.
            self._mapper.patient_ids.authority_by_patient |= authorities
        if source:
            header = SOURCE_HEADER, _source_name(source)
            records = [record._replace(headers=[*record.headers, header]) for record in records]
        records += map(_deletion_record, dict.fromkeys(deletions))
        errors = [line for line in logged if line.startswith(("bad row: ", "bad value: "))]
        # These have no header for their source, whose results may yet match none of our codes.
        roster_records = _roster_records(roster, has_results=bool(records))
        if source and roster_records and not records and diagnostics.unknown_codes:
            roster_records += nothing_of_ours(source, UNKNOWN_CODES).records
        records = [*roster_records, *records]
        if errors:
            fault = errors[0].partition(": ")[2]
        elif records:
            return Translation(records, None, diagnostics)
        elif source:
            return nothing_of_ours(source, _reason_to_ignore(diagnostics), diagnostics)
        else:
            fault = ": ".join(["it has no usable result", *diagnostics.main_cause()])
        # The dead letter is keyed by its patient, so that erasing the patient finds it.
        patient_ids = set(mapper.patient_ids.resolved_ids)
        patient_id = patient_ids.pop() if len(patient_ids) == 1 else None
        return Translation(
            [*records, self._dead_letter(content, fault, patient_id)], fault, diagnostics
        )


def _source_name(source: str) -> bytes:
    return "".join(filter(str.isprintable, source[:MAX_SOURCE_LENGTH])).encode()


def _hl7_source(content: bytes) -> str | None:
    """Return a message's sending application and facility, or None if it has no readable MSH."""
    msh = read_header(content)
    if not msh.name:
        return None
    names = (msh.get(field) or msh.get(field, 2) for field in (3, 4))
    return " at ".join(filter(None, names)) or "HL7"


def _reason_to_ignore(diagnostics: Diagnostics) -> str:
    if diagnostics.unknown_codes:
        return UNKNOWN_CODES
    return "results left out" if diagnostics.left_out.total() else "no results"


def _take_deletions(
    mapper: CodeMapper, observations: Sequence[ParsedObservation], receipt: _Receipt | None
) -> list[ResourceDeletion]:
    """Remove and return the FHIR deletions whose resources are not in the same message."""
    if not receipt:
        return []
    present = {observation.order for observation in observations}
    return [
        ResourceDeletion(result_id, deletion.revision, *receipt)
        for order in list(mapper.deletions)
        if order not in present and (result_id := fhir_reader.deleted_result_id(order))
        for deletion in mapper.deletions.pop(order)
    ]


def _with_receipt(visit: Visit, receipt: _Receipt | None) -> Visit:
    if receipt and visit.results:
        fields = receipt._asdict()
        visit.results = {id_: replace(each, **fields) for id_, each in visit.results.items()}
    return visit


def _deletion_record(deletion: ResourceDeletion) -> OutgoingRecord:
    value = msgspec.json.encode(deletion)
    return OutgoingRecord(deletion.result_id.encode(), value, [(DELETION_HEADER, b"1")])


def _roster_records(roster: Roster, *, has_results: bool) -> list[OutgoingRecord]:
    """Return a message's roster records. A name in passing is kept only with results of ours."""
    updates = [
        update
        for update in roster.updates
        if has_results or update.status or update.basis != "result"
    ]
    messages: list[RosterUpdate | Merge] = [*updates, *roster.merges]
    return [OutgoingRecord(*codec.encode_roster(message)) for message in messages]


def _visit_record(visit: Visit) -> OutgoingRecord:
    value = msgspec.json.encode(visit)
    if len(value) > validation.MAX_MESSAGE_BYTES:
        raise InvalidMessageError("oversized", "one visit has too many results")
    return OutgoingRecord(visit.patient_id.encode(), value)


def _diagnosis_record(diagnosis: Diagnosis) -> OutgoingRecord:
    value = msgspec.json.encode(diagnosis)
    return OutgoingRecord(diagnosis.patient_id.encode(), value, [(DIAGNOSIS_HEADER, b"1")])


def _is_one_json_value(content: bytes) -> bool:
    try:
        msgspec.json.decode(content, type=msgspec.Raw)
    except (ValueError, RecursionError):
        return False
    return True
