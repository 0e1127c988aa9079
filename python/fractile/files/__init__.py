"""Tables in and out. Nothing here knows of models or plans."""
