"""The `fairshare-cache` command."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from fairshare_cache.simulate import InputError
from fairshare_cache.simulate._arguments import parse_arguments
from fairshare_cache.simulate._tenants import printable

_CLI_EXTRA = ("rich", "matplotlib")


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse_arguments(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An escape is still the same name to Python, should the terminal lack the character.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(options)
        sys.stdout.flush()
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _CLI_EXTRA:
            raise
        return _fail(f'{package} is missing. Install the cli extra: in a clone, run pip install ".[cli]"')
    except InputError as error:
        return _fail(str(error))
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        return 130
    return 0


def _run(options: Namespace) -> None:
    """Each command is imported only now, since it needs extras of its own."""
    if options.command == "inspect":
        from fairshare_cache.simulate import _inspect

        if options.name is None:
            _inspect.list_caches(options.url, as_json=options.json)
        else:
            shown = {"top": options.top, "tenants": options.tenant}
            _inspect.run(options.url, options.name, as_json=options.json, watch=options.watch, **shown)
    else:
        from fairshare_cache.simulate import _command

        _command.run(options)


def _fail(cause: str) -> int:
    print(f"fairshare-cache: {printable(cause)}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
