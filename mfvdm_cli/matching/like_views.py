"""Candidates for each image's neighbours in a large set, from the templates that it was matched to."""

import numpy as np

from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.steerable.search import Shortlists
from mfvdm_cli.steerable.shortlist import candidates, grouped

_OTHERS_PER_NEIGHBOR = 4  # beyond an image's own group, whose views are alike already


def shortlists_by_template(
    matches: Matches, junk: np.ndarray, distances: np.ndarray, neighbors: int
) -> Shortlists:
    """Images of one template form groups, which are offered the members of the templates nearest to theirs.

    `distances` (M, M) are between templates. The (n,) `junk` has groups of its own, and is offered last.
    """
    count, templates = len(distances), matches.templates
    seconds = np.take_along_axis(templates, (templates != templates[:, :1]).argmax(axis=1)[:, None], axis=1)
    members, groups = grouped(templates[:, 0] + count * junk, seconds[:, 0], 2 * count)
    lists = []
    for group in groups:
        votes = np.bincount(templates[group].ravel(), matches.weights[group].ravel(), count)
        order = np.argsort(votes @ distances, kind="stable")
        lists.append(
            (
                group,
                candidates(group, members, np.append(order, order + count), _OTHERS_PER_NEIGHBOR * neighbors),
            )
        )
    return lists
