"""Translation of a user's expression to SQL that means the same to polars. Use it through `tables.expressions`."""
