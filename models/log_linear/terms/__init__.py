"""This package holds the terms of the additive model's log-rate.

Defining a term registers it, and every file here is imported.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
