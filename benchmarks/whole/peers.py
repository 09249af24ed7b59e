"""The solvers that an expert would try on a reconstruction."""

from .fft_admm import sampled_admm
from .fista import fista
from .oracle import Peer
from .padded_admm import padded_admm
from .primal_dual import primal_dual
from .problem import Problem
from .reference import Reference


def peers_for(problem: Problem, truth: Reference) -> list[Peer]:
    peers = [primal_dual(problem, truth)]
    if problem.misfit == "squares":
        peers.append(fista(problem))
    if problem.blur is not None:
        peers.append(padded_admm(problem))
    if problem.samples is not None:
        peers.append(sampled_admm(problem))
    return peers
