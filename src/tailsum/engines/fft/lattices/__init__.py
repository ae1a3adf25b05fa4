"""One window of a year's total on a lattice: where it lies, and its curve with an error."""
