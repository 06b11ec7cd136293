"""From a PLC's address to a reactor file that fits it: templates, checks, browsing and the schema."""
