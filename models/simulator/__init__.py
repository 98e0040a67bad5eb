"""What the two models of an emulated simulator share.

    observations = the emulator, perhaps read through a warp, + a discrepancy + errors

A `Record` is that sum for one variable of one event. Given the inputs, records are independent.
"""
