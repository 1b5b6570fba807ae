"""Run the command line as `python -m powerforms`."""

from powerforms.cli.main import run

if __name__ == "__main__":
    run()
