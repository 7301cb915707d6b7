"""Evenly spaced draws, few enough to hold in memory and look at closely."""

import math
from functools import partial

import numpy as np

from arviz_tavc.blocks.chains import Block, Chains


def step_for(chains: Chains, most: int) -> int:
    return math.ceil(chains.n_draws / most)


def every(step: int, block: Block) -> Block:
    """The block's own draws whose places are multiples of `step`, as a block of thinned chains."""
    values = block.owned[:, -block.start % step :: step]
    start, length = math.ceil(block.start / step), math.ceil(block.length / step)
    return Block(values, values.shape[1], start, length, block.first_chain)


def thinned(chains: Chains, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `most` draws at the most, as (chain, draw, param), and each chain's number."""
    step = step_for(chains, most)
    return assemble(chains.total(partial(pick, step)), chains, step)


def pick(step: int, block: Block) -> list[Block]:
    part = every(step, block)
    return [part._replace(values=part.values.copy())]  # a view would keep the whole alive


def assemble(picks: list[Block], chains: Chains, step: int) -> tuple[np.ndarray, np.ndarray]:
    lengths = -(-chains.lengths // step)
    values = np.zeros((len(lengths), lengths.max(), chains.n_params))
    for part in picks:
        values[part.chains, part.start : part.start + part.size] = part.values
    return values, lengths


def pooled(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return (draw, param), one chain after another and without the padding."""
    if lengths.min() == values.shape[1]:
        return values.reshape(-1, values.shape[2])
    return values[np.arange(values.shape[1]) < lengths[:, None]]


def uniform_ranks(values: np.ndarray) -> np.ndarray:
    """Between 0 and 1; ties share their mean rank."""
    ranks = np.empty(values.shape)
    for column, own in zip(values.T, ranks.T, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        own[:] = ((counts.cumsum() - counts / 2) / len(column))[places]
    return ranks
