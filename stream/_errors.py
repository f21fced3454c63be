"""Errors that a user can mend."""

import importlib
from types import ModuleType


class UserError(ValueError):
    """One line that names a cause and its fix. The command line shows it without a traceback."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"{purpose} needs {module.partition('.')[0]}; install the {extra} extra: "
            f'pip install ".[{extra}]" in the Synchroscope folder'
        ) from error
