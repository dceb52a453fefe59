"""From files and tables to named columns, and the record of what was left out."""
