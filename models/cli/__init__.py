"""The command line, and its study files."""
