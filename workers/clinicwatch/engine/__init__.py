"""From a patient's state and a visit to a decision. No input or output happens here."""
