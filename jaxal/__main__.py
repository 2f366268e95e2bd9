"""`python -m jaxal`."""

from jaxal.cli.main import main

main()
