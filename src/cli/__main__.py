"""This module lets `python -m pymc_intensity_cli` run the command."""

from pymc_intensity_cli import main

if __name__ == "__main__":
    raise SystemExit(main())
