"""The readers of delimited text, Parquet, spreadsheets and JSON rows."""
