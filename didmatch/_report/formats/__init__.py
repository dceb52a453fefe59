"""One file for each format in which a table is written."""
