"""Pictures, drawn on Matplotlib figures without pyplot or global settings."""
