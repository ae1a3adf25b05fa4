"""A report's document as a page, and as a workbook."""
