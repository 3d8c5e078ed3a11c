"""Reading what earlier releases stored. No other code knows their names and layouts."""
