"""The command group, which turns exceptions into messages and exit codes."""

import sys
from importlib import import_module
from typing import Any

import click

from subgrad.cli.output import BAD_INPUT, FAILURE, INTERRUPTED, replace_unprintable
from subgrad.errors import OracleError
from subgrad.extras import MissingExtraError
from subgrad.version import __version__

# Each is the click command of that name, or NAME_command, in the module of that name.
_COMMANDS = ("solve", "compare", "reproduce", "fit", "predict", "list")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"subgrad.cli.{cmd_name}")
        return getattr(module, cmd_name, None) or getattr(module, f"{cmd_name}_command")

    def invoke(self, ctx: click.Context) -> Any:
        replace_unprintable()
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            code, message = INTERRUPTED, "interrupted"
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            code, message = BAD_INPUT, f"{where}{error.strerror or error}"
        except (ValueError, MissingExtraError) as error:
            code, message = BAD_INPUT, str(error)
        except (OracleError, MemoryError) as error:
            code, message = FAILURE, str(error) or "out of memory"
        click.echo(f"Error: {message}", err=True)
        sys.exit(code)


@click.group("subgrad", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="subgrad")
def main() -> None:
    """Nonsmooth convex optimisation with functional constraints."""
