"""Reading and writing of tables in files. This package knows nothing of models or plans."""

JOIN_THE_FILES = (
    "Sales are read from one file. If these have the same columns and do not overlap, join them end to end; "
    "the repeated headers do no harm."
)
