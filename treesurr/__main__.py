"""`python -m treesurr` is the `treesurr` command."""

from treesurr.cli import main

if __name__ == "__main__":
    main()
