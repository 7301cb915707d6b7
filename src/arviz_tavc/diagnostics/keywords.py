"""The keywords that the public calls share."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from arviz_tavc._messages import check_keywords
from arviz_tavc.draws.selection import Selection
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.estimators.options import Options

SELECTION_KEYWORDS = tuple(field.name for field in fields(Selection))
ESTIMATOR_KEYWORDS = tuple(field.name for field in fields(Options))


def parse_keywords(keywords: Mapping[str, Any]) -> tuple[Selection, Options]:
    """Check and sort the keywords, before any draw is read."""
    check_keywords(keywords, (*ESTIMATOR_KEYWORDS, *SELECTION_KEYWORDS))
    options = Options(**{k: v for k, v in keywords.items() if k in ESTIMATOR_KEYWORDS})
    estimator_for(options)
    return Selection(**{k: v for k, v in keywords.items() if k in SELECTION_KEYWORDS}), options
