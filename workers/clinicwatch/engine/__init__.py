"""The engine turns versions of visits into decisions and alerts. It does no input or output."""
