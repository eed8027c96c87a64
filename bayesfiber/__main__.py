"""Run the command line as ``python -m bayesfiber``."""

from bayesfiber.cli import main

if __name__ == "__main__":
    main()
