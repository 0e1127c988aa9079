"""From an expression as a user writes it to SQL that means the same to polars. `tables.expressions` is the door."""
