"""The search for parameters, and what is known of them at its end."""
