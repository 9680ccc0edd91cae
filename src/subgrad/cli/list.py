"""``subgrad list``."""

import click

from subgrad.cli import output


@click.command("list")
@output.json_option
def list_command(as_json: bool) -> None:
    """List the catalog's problems and the methods."""
    from subgrad.catalog.index import FAMILIES, members
    from subgrad.solve.choice import METHODS

    described = {name: FAMILIES[each].description for each in FAMILIES for name in members(each)}
    if as_json:
        listed = [{"name": name, "description": text} for name, text in described.items()]
        output.print_json({"problems": listed, "methods": METHODS})
        return
    for name, text in described.items():
        click.echo(f"{name:<18}{text}")
    sized = ", ".join(name for name, family in FAMILIES.items() if family.sizes)
    click.echo(f"\nNAME-SIZE gives any size of: {sized}.\nMethods: {', '.join(METHODS)}.")
