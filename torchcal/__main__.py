"""`python -m torchcal`."""

from torchcal.cli.app import main

if __name__ == "__main__":
    main()
