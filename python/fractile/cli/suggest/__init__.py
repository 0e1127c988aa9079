"""Suggestion of a command line from a file's columns. The suggested command is only printed, and never run."""
