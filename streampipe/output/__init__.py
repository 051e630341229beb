"""The other direction: results as JSON, as text for people, and as figures for views."""
