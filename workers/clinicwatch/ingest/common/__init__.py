"""What every reader shares: the feed file, files, dates, diagnostics and sorting on disk."""
