"""A trial's table with the endpoint added."""

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, caution, counted
from treesurr.tables.columns import matching_names, table_name


def scored_table(endpoint: Endpoint, table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table, with its rows in their order, and the scores in a new last column."""
    if matching_names(table, column):
        raise TreesurrError(
            f'{table_name(table)} already has a column "{column}". Name the new one with --column.'
        )
    scores = endpoint.score(table)
    if missing := int(scores.isna().sum()):
        caution(
            f"The score is missing for {missing:,} of {counted(len(table), 'row')}, for lack of a "
            "value that the rule needs."
        )
    scored = table.copy()
    scored[column] = scores
    return scored
