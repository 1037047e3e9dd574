"""The model, results, summary and saved state that every model shares."""
