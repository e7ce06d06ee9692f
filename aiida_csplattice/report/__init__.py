"""Results as tables, files, figures and one offline page."""
