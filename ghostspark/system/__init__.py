"""What every layer needs of the process and its host: threads, progress, secrets and text files."""
