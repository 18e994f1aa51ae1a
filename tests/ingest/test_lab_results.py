"""What the wordings and codes of lab results are taken to say."""

import pytest

from clinicwatch.ingest.common.feed_config import Positives
from clinicwatch.ingest.lab_results import Outcome, outcome_of

WORDINGS = {
    Outcome.POSITIVE: """
        Detected | DETECTED. | Positive (A) | POS | Reactive | Presumptive positive | *POSITIVE*
        SARS-CoV-2 RNA DETECTED | Positive for Influenza A | Detected (qualifier value) | 10828004
        260373001.0 | LA11882-0 | 260373001^Detected^SCT | P^Positive^L | 3092008^^SCT
        Staphylococcus aureus | STAPH AUREUS COAG + | E. coli | MRSA isolated | Gram negative rods
        Coagulase-negative staphylococci | STAPHYLOCOCCUS, COAGULASE NEGATIVE | Candida glabrata
        Gram-positive cocci in clusters | Heavy growth of Pseudomonas aeruginosa | Influenza A
        Methicillin resistant Staphylococcus aureus (organism) | Enterobacter cloacae complex
        1^Escherichia coli^L~2^Klebsiella oxytoca^L | Group B Streptococcus | Norovirus present
    """,
    Outcome.NEGATIVE: """
        Not Detected | NOT-DETECTED | Undetected | Non-reactive | Nonreactive | None detected | NEG
        No growth | No growth after 5 days | NO GROWTH TO DATE | 260415000 | 264868006^^SCT
        SARS-CoV-2 RNA, not detected | Negative for influenza A and RSV | No MRSA isolated
        No Salmonella or Shigella isolated | MRSA: negative | E. coli not isolated | No MRSA
        No organisms seen | 1^Not detected^L | Staph. aureus not detected | COVID-19 - Negative
        No growth of Staphylococcus aureus | No SARS-CoV-2 RNA detected
    """,
    Outcome.INCONCLUSIVE: """
        Indeterminate | 82334004^^SCT | Equivocal | CANCELLED | Invalid result | Test not performed
        MRSA pending | 125154007 | QNS
    """,
    None: """
        False positive | Positive control | Previously positive | Not positive | Not negative | 36.8
        Possible MRSA | MRSA? | MRSA ruled out | MRSA - | MRSA (-) | MRSA: 0 | Salmonella negativa
        Could not be detected | SARS-CoV-2 RNA | MRSA screen | Normal flora | Candida excluded
        Influenza A detected, influenza B not detected | Staphylococcus aureus MRSA negative
        260373001^Not detected^SCT | MRSA^MRSA ruled out^L | Nicht nachgewiesen
        E. coli; Salmonella not isolated | Positive or negative | Non Staphylococcus aureus
        1 | yes | No result | No test | Present
    """,
}


@pytest.mark.parametrize("outcome", WORDINGS)
def test_usual_wordings_are_understood_and_no_other_is_guessed(outcome):
    texts = [text.strip() for text in WORDINGS[outcome].strip().replace("\n", "|").split("|")]
    assert {text: outcome_of(text, Positives()) for text in texts} == dict.fromkeys(texts, outcome)


def test_feeds_wordings_come_first():
    feed = Positives(
        positive=["Nachgewiesen", 77], negative=["Flora*"], inconclusive=["Presumptive positive"]
    )
    texts = "nachgewiesen", "77^x^L", "Flora, mixed", "720735008^^SCT", "Detected"
    outcomes = [outcome_of(text, feed).name for text in texts]
    assert outcomes == ["POSITIVE", "POSITIVE", "NEGATIVE", "INCONCLUSIVE", "POSITIVE"]


def test_feed_cannot_give_a_wording_two_meanings():
    with pytest.raises(ValueError, match="in two of"):
        Positives(positive=["Trace"], negative=["trace"])
