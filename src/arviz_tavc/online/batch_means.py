"""The streaming TAVC estimator."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from arviz_tavc._batch_weights import Lugsail
from arviz_tavc._keywords import BlockKeywords, shows_keywords
from arviz_tavc._messages import check_choice, check_count
from arviz_tavc.analysis.covariance import MAX_PARAMS
from arviz_tavc.analysis.marginal import series_errors
from arviz_tavc.blocks.source import Source
from arviz_tavc.blocks.thinning import thinned
from arviz_tavc.estimators.base import Estimate, Options
from arviz_tavc.estimators.methods import estimator_for
from arviz_tavc.online import fixed, growing
from arviz_tavc.online.pooling import Pool
from arviz_tavc.online.stream import Stream
from arviz_tavc.online.tally import Piece
from arviz_tavc.online.track import State


class OnlineTAVC(Stream):
    """Estimate the TAVC of draws as they arrive, in memory that grows with their logarithm.

    The result does not depend on how the stream was cut into blocks, nor on the order in which
    the chains were fed. The estimator pickles, and :meth:`to_dataset` saves it for good.

    Parameters
    ----------
    method : {"lugsail", "bm", "auto"}
        Lugsail or plain batch means, or the default estimator of :func:`tavc` applied to the
        means of short stretches of draws.
    batch_size : int, optional
        By default it grows with the run, and suits the slowest direction. Given one, the result
        is that of :func:`tavc` with the same options.
    lugsail : (r, c), {"zero", "adaptive", "over"} or Combination, optional
        As in :func:`tavc`.
    ensemble : bool
        Treat the chains as interacting walkers, which together form one chain.
    history : bool
        Keep what :meth:`history` needs: a few matrices a chain for each doubling of its length.
    max_params : int
        Refuse more parameters than this, rather than run out of memory.
    **selection
        ``group``, ``var_names``, ``filter_vars``, ``coords``, ``sample_dims`` and ``transform``,
        as in :func:`tavc`, applied to each block.

    See Also
    --------
    tavc : The same from all draws at once.
    multi_ess, confidence_region : Take the result.

    Examples
    --------
    >>> import numpy as np, arviz_tavc as azt
    >>> rng, online = np.random.default_rng(0), azt.OnlineTAVC()
    >>> for _ in range(10):
    ...     _ = online.update(rng.normal(size=(4, 500, 3)))
    >>> online.result()["n_draws"].item()
    20000
    """

    @shows_keywords
    def __init__(
        self,
        *,
        method: str = "lugsail",
        batch_size: int | None = None,
        lugsail: Lugsail = None,
        ensemble: bool = False,
        history: bool = True,
        max_params: int = MAX_PARAMS,
        **selection: Unpack[BlockKeywords],
    ) -> None:
        check_choice("method", method, ("lugsail", "bm", "auto"))
        if batch_size is not None:
            check_count("A stream's batch_size, if it is not left to grow,", batch_size)
            if ensemble:
                raise ValueError("With ensemble=True, leave batch_size to grow by itself.")
        own = {"method": method, "batch_size": batch_size, "lugsail": lugsail, "ensemble": ensemble}
        super().__init__(own, history=history, max_params=max_params, **selection)
        self._selection = replace(self._selection, ensemble=bool(ensemble))
        options = Options(method=method, batch_size=batch_size, lugsail=lugsail)
        estimator_for(options)
        if method == "lugsail" and lugsail is None:
            options = replace(options, lugsail="over")
        self._method, self._batch_size, self._estimator = method, batch_size, options

    def _advance(self, state: State, piece: Piece) -> State:
        if self._batch_size is None:
            return {}
        return fixed.advance(state, piece, int(self._batch_size), self._estimator)

    def _estimate(self, pooled: Pool) -> Estimate:
        if self._batch_size is not None:
            return fixed.estimate(pooled, int(self._batch_size), self._estimator)
        if self._selection.ensemble:
            pooled = growing.of_walkers(pooled)
        estimate = growing.automatic if self._method == "auto" else growing.growing_batch_means
        return estimate(pooled, self._estimator)

    def _nonlinear_mcse(self, pooled: Pool) -> np.ndarray | None:
        whole, wanted = pooled.subspace.whole, pooled.subspace.nonlinear & pooled.subspace.left_out
        if not wanted.any():
            return None
        values, lengths = thinned(whole.chains, whole.chains.n_draws)
        part = pooled._replace(coarse=Source.of(values[..., wanted[whole.stats.usable]], lengths))
        series = (growing.of_walkers(part) if self._selection.ensemble else part).coarse
        # The kept means cover slightly fewer draws than the run has.
        covered = pooled.span * series.n_draws / whole.stats.lengths.sum()
        mcse = np.full(len(wanted), np.nan)
        mcse[wanted] = series_errors(series, self._estimator).mcse * np.sqrt(covered)
        return mcse * whole.stats.scale
