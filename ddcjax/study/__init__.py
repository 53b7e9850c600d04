"""Study files, the analyses they ask for, and their reports."""
