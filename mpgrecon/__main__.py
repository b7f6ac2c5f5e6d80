"""`python -m mpgrecon` is the command line."""

from .cli.main import main

main()
