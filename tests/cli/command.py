from click.testing import CliRunner

from subgrad.cli.main import main


def run(*arguments):
    """Run `subgrad` in this process. An exception that would show a traceback is raised."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
