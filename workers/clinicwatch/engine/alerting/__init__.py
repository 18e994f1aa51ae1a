"""Which alerts are raised, suppressed and retracted, and the reasons that they give."""
