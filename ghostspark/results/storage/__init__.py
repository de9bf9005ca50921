"""The stored formats, and how they are written so that no failure loses earlier output."""
