"""Features, risk, changepoint and rule for many visits at once, as arrays."""
