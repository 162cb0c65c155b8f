"""MVU tables: their design, verification and storage."""
