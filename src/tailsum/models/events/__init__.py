"""What a catastrophe model gives: tables of events, and tables of years."""
