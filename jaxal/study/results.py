"""The earlier home of these names, until their last users import them from the new ones."""

from jaxal.results import Results
from jaxal.study.summary import summary_csv

__all__ = ["Results", "summary_csv"]
