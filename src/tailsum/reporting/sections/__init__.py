"""The sections of a report. Each gives None if the model has nothing for it."""
