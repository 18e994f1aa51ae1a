"""Telling from a lab test's wording or code whether it is positive, negative or inconclusive.

Nothing is guessed. A text is understood only if every word of it is known and its clauses agree, so
"false positive" and "MRSA ruled out" are not understood, and the caller reports them.
"""

import re
from collections.abc import Iterable
from enum import Enum, auto
from functools import lru_cache

from clinicwatch.ingest.common.feed_config import Positives, matches_any


class Outcome(Enum):
    """What a test says. An inconclusive one says that it has no answer."""

    POSITIVE = auto()
    NEGATIVE = auto()
    INCONCLUSIVE = auto()


NOT_UNDERSTOOD = (
    "is neither positive nor negative; add its wording to `positive`, `negative` or "
    "`inconclusive` in the feed's [positives]"
)
INCONCLUSIVE = (
    "indeterminate, invalid, pending or cancelled tests are neither positive nor negative"
)

# These are SNOMED CT concepts and LOINC answers, each with its name.
_NAME_BY_CODE = {
    "10828004": "Positive",
    "260373001": "Detected",
    "720735008": "Presumptive positive",
    "11214006": "Reactive",
    "52101004": "Present",
    "260385009": "Negative",
    "260415000": "Not detected",
    "131194007": "Non-reactive",
    "264868006": "No growth",
    "264887000": "Not isolated",
    "82334004": "Indeterminate",
    "42425007": "Equivocal",
    "419984006": "Inconclusive",
    "125154007": "Specimen unsatisfactory for evaluation",
    "455371000124106": "Invalid result",
    "373121007": "Test not done",
    "3092008": "Staphylococcus aureus",
    "60875001": "Staphylococcus epidermidis",
    "112283007": "Escherichia coli",
    "56415008": "Klebsiella pneumoniae",
    "52499004": "Pseudomonas aeruginosa",
    "407479009": "Influenza A virus",
    "840533007": "SARS-CoV-2",
    "la6576-8": "Positive",
    "la11882-0": "Detected",
    "la15255-5": "Reactive",
    "la6577-6": "Negative",
    "la11883-8": "Not detected",
    "la15256-3": "Non-reactive",
    "la11885-3": "Equivocal",
}
# Any observation may have one of these as its value, so they count only in a test's result.
_ANSWERS = {
    **dict.fromkeys(("1", "true", "yes", "y", "+", "present"), Outcome.POSITIVE),
    **dict.fromkeys(("0", "false", "no", "n", "-", "absent"), Outcome.NEGATIVE),
}

_GENUS = (
    r"[a-z]+(?:coccus|bacter|bacterium|bacillus|monas|myces|plasma)|staph|strep|escherichia|"
    r"klebsiella|salmonella|shigella|legionella|bordetella|moraxella|morganella|raoultella|proteus|"
    r"serratia|providencia|pantoea|burkholderia|ha?emophilus|neisseria|listeria|yersinia|vibrio|"
    r"clostridium|clostridioides|bacteroides|chlamydia|candida|aspergillus"
)
_SPECIES = (
    "aureus|epidermidis|coli|pneumoniae|aeruginosa|faecalis|faecium|pyogenes|agalactiae|cloacae|"
    "mirabilis|marcescens|influenzae|albicans|difficile|diff"
)
# Any other species is known by its Latin ending. That must not let "negativa" pass for one.
_LATIN_WORD = r"(?!neg|aus|ass)[a-z]{2,}(?:us|is|ae|um|a|i|ens|ans|es)"
_ORGANISM = (
    r"(?:(?:methicillin|vancomycin) (?:resistant|susceptible|sensitive) |"
    r"coag(?:ulase)? (?:negative|positive|neg|pos) |(?:alpha|beta) ha?emolytic |viridans )?"
    rf"(?:(?:group [a-g] )?(?:{_GENUS}|[a-z]+cocci)(?: (?:{_SPECIES}|{_LATIN_WORD}|spp?))?"
    rf"(?: group [a-g])?|(?:[a-z] )?(?:{_SPECIES}))(?: complex)?|"
    r"gram (?:positive|negative) (?:cocci|coccus|rods?|bacilli|diplococci)|mrsa|mssa|vre|yeasts?|"
    r"(?:sars cov ?2|covid(?: ?19)?|2019 ncov|(?:influenza|flu)(?: [ab])?|rsv|hiv|hbv|hcv|cmv|"
    r"hepatitis [a-e]|respiratory syncytial|[a-z]+virus)(?: virus)?"
)
# The phrases of a result, under the letter that stands for each kind. The first to match wins.
_PHRASES = {
    "O": _ORGANISM,
    "I": r"indeterminate|inconclusive|equivocal|borderline|invalid|pending|in progress|"
    r"cancell?ed|rejected|unsatisfactory(?: for evaluation)?|insufficient|quantity not sufficient|"
    r"qns|tnp|not (?:done|performed|tested)",
    "N": r"negative|neg|ndet|undetected|undetectable|sterile|absent|no growth|"
    r"(?:not|non|none) ?(?:detected|detectable|reactive|isolated|seen|found|present)",
    "P": r"(?:(?:presumptive|presumptively|weak|weakly|strongly|low) )?"
    r"(?:positive|pos|detected|reactive)|det|isolated|(?:(?:heavy|moderate|light|scant) )?growth",
    "S": r"present|seen|found|identified",  # These say "positive" only of an organism.
    "X": r"no",
    "T": r"[rd]na|antigen|ag|pcr|naat?|toxin|culture|screen|test|result|specimen|viral|"
    r"organisms?|bacteria|pathogens?",
    "C": r"and|or",
    "_": r"for|by|of|is|was|to date|abnormal|final|preliminary|in (?:clusters|chains|pairs)|"
    r"(?:after|at|in) \d+ ?(?:days?|hours?|hrs?|h)",
}
_PHRASE = re.compile(
    "|".join(f"(?P<{letter}>(?:{pattern})(?: |$))" for letter, pattern in _PHRASES.items())
)
# What a clause says, by the letters of its phrases. A test's name alone says nothing. A negative
# takes one list of organisms, since in "S. aureus MRSA negative" only the second is absent.
_LIST = "T*(?:OT*(?:COT*)*)?"
_CLAUSES = {
    Outcome.POSITIVE: re.compile(r"[OTC]*P[OTCPS]*|T*O[OTC]*S|O(?:C?O)*"),
    Outcome.NEGATIVE: re.compile(rf"{_LIST}N+{_LIST}|T*X(?=.*[OPS])P?{_LIST}[PS]?"),
    Outcome.INCONCLUSIVE: re.compile(r"[OT]*I[IT]*"),
}
_NAME_OF_TEST = re.compile(r"(?:[OTC]*T)?")
# These say nothing of the outcome: SNOMED CT's tags, an abnormal flag, and MIMIC's "COAG +".
_DECORATION = re.compile(
    r"\((?:qualifier value|organism|finding|a|s)\)|[*!]|(?<=aureus) coag ?\+|"
    r"(?<=[a-z]),? coagulase (?:negative|positive)$"
)
_CLAUSE_END = re.compile(r"[,;()\n]|(?<!\b[a-z])(?<!staph)(?<!strep)\.(?!\d)")
_WORD_BREAK = re.compile(r"(?:(?<=\w)[-_](?=\w)|\s-\s(?=\w)|[\s:.])+")
_MAX_LENGTH = 300


def outcome_of(text: str, feed: Positives, *, allow_answers: bool = False) -> Outcome | None:
    """Return what a result says, or None if that is not understood.

    The text may be a coded value, with HL7's carets and tildes between its parts. The feed's own
    wordings come first. With `allow_answers`, so much as "yes" or "0" is understood.
    """
    text = re.sub(r"^(\d+)\.0$", r"\1", text.strip().casefold())
    parts = list(filter(None, map(str.strip, re.split(r"[\^~]", text))))
    wordings = {
        Outcome.POSITIVE: feed.positive,
        Outcome.NEGATIVE: feed.negative,
        Outcome.INCONCLUSIVE: feed.inconclusive,
    }
    by_feed = [
        outcome
        for outcome, patterns in wordings.items()
        for part in (text, *parts)
        for wording in (part, _NAME_BY_CODE.get(part, part))
        if matches_any(patterns, wording)
    ]
    if by_feed:
        return agreed(by_feed)
    if allow_answers and text in _ANSWERS:
        return _ANSWERS[text]
    outcomes = []
    for part in parts:
        name = _NAME_BY_CODE.get(part, part).casefold()
        if name in _ANSWERS:
            # Beside other parts, "1" or "N" is only a local code.
            outcomes.append(_ANSWERS[name] if allow_answers and len(name) > 1 else None)
        else:
            outcomes.append(_outcome_of_words(name))
    # A part that is not understood is usually a local code or the name of a code system. A sentence
    # could deny an organism that the code only names, as in "MRSA^MRSA ruled out".
    has_unknown_sentence = any(
        " " in part and not outcome and not part.startswith("snomed")
        for part, outcome in zip(parts, outcomes, strict=True)
    )
    if has_unknown_sentence and any(re.fullmatch(_ORGANISM, part) for part in parts):
        return None
    return agreed(outcomes)


def agreed(outcomes: Iterable[Outcome | None]) -> Outcome | None:
    """Return the outcome that all but the unknown ones share, or None if there is none."""
    known = set(filter(None, outcomes))
    return known.pop() if len(known) == 1 else None


@lru_cache(2**12)
def _outcome_of_words(text: str) -> Outcome | None:
    if len(text) > _MAX_LENGTH:
        return None
    outcomes = []
    for clause in _CLAUSE_END.split(_DECORATION.sub("", text)):
        letters = _phrase_letters(_WORD_BREAK.sub(" ", clause).strip())
        if letters is None:
            return None
        if not _NAME_OF_TEST.fullmatch(letters):
            fitting = [outcome for outcome, form in _CLAUSES.items() if form.fullmatch(letters)]
            if not fitting:
                return None
            outcomes += fitting
    return agreed(outcomes)


def _phrase_letters(clause: str) -> str | None:
    """Return a letter for each meaningful phrase of a clause, or None if a word is not known."""
    letters = ""
    position = 0
    while position < len(clause):
        if not (phrase := _PHRASE.match(clause, position)):
            return None
        letters += str(phrase.lastgroup)
        position = phrase.end()
    return letters.replace("_", "")
