"""Privacy bounds, budgets and ledgers. docs/privacy.md proves what is computed here."""
