"""What a study declares in its run config: columns, analyses, formulas and conditions."""
