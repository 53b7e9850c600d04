"""One reader for each family of files. Each but delimited text has `recognises(data)` and `read(...)`."""
