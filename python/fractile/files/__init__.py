"""Reading and writing of tables in files. This package knows nothing of models or plans."""
