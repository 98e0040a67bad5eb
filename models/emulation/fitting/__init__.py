"""From a simulator's runs to the levels of its emulator. Start with ``fit.py``."""
