"""`python -m rmab_experiments` is the `rmab` command."""

from rmab_experiments.cli import main

if __name__ == "__main__":
    main()
