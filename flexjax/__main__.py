"""`python -m flexjax` is the `flexjax` command."""

from flexjax.cli._app import main

if __name__ == "__main__":
    main()
