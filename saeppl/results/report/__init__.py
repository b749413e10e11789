"""The report: one HTML file that an office can publish."""
