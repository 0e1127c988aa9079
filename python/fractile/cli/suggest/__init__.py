"""The command that a file's columns suggest. It is only ever printed: a guess is never run."""
