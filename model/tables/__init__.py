"""Tables in other people's files (CSV, TSV, text and xlsx): grid finds the cells, and table the header and body."""
