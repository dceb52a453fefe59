"""From files and frames to validated arrays, with the record of what was left out."""
