"""From files to a table, and from a table to the columns that are clustered."""
