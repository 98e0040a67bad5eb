"""The fitting of an emulator's levels to a simulator's runs. Start with ``fit.py``."""
