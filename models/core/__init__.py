"""What every hierarchy shares: the model base class, findings, draws and plot helpers."""
