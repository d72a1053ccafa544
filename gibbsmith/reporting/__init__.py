"""Model comparison, the HTML report and saved fits."""
