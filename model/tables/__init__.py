"""Tables in other people's files: CSV, TSV, whitespace-separated text and xlsx."""
