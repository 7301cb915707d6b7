"""What is known of a run beside its values."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from arviz_tavc.draws.sampler import ChainStats


class Origin(NamedTuple):
    sampler: Sequence[ChainStats] = ()  # one for each chain that counts, or none
    copies: Sequence[tuple[Any, Any]] = ()  # chains that were left out, and whom they repeat
    doubts: Sequence[str] = ()  # whether the container holds independent chains at all

    def between(self, start: int, stop: float) -> Self:
        """For a stretch of each chain. Of the sampler's record only divergences have a place."""
        sampler = [
            ChainStats(tuple(place - start for place in own.divergent if start <= place < stop))
            for own in self.sampler
        ]
        return self._replace(sampler=sampler)
