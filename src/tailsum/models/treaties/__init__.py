"""What a contract makes of a risk."""
