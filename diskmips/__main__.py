"""`python -m diskmips`."""

from diskmips.cli import main

if __name__ == "__main__":
    main()
