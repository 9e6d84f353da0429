"""Makes `python -m mfvdm_cli` run the same program as the command `mfvdm`."""

from mfvdm_cli.commands.main import main

if __name__ == "__main__":
    main()
