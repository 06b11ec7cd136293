"""`python -m dilutio`."""

from dilutio.cli.app import main

if __name__ == "__main__":
    main()
