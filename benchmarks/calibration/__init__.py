"""The calibration study: how often default 95% intervals hold truths that no prior drew.

Each model has a module here, with its name as ``MODEL`` and its simulations as ``TRUTHS``.
"""
