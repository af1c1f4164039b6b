"""`python -m rkrp`."""

from rkrp.cli import main

if __name__ == "__main__":
    main(prog_name="rkrp")
