"""`python -m mfvdm_cli` is `mfvdm`."""

from mfvdm_cli.commands.main import main

if __name__ == "__main__":
    main()
