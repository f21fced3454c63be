"""The `synchroscope` command."""

import sys


def main() -> None:
    from synchroscope._cli.commands import app
    from synchroscope._cli.terminal import complain
    from synchroscope.stream._errors import UserError

    try:
        app(prog_name="synchroscope")
    except UserError as error:
        complain(str(error))
        sys.exit(1)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
