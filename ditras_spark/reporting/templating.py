"""The templates of every page, with users' text escaped."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from ditras_spark.reporting import wording


def environment(package: str) -> Environment:
    """Finds the templates of `package`, and the report's style sheet."""
    loader = ChoiceLoader([PackageLoader(package), PackageLoader("ditras_spark.reporting")])
    made = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters |= {"count": "{:,}".format, "signed": "{:+,}".format, "rounded": wording.rounded}
    return made
