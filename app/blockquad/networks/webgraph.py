"""A synthetic stand-in for the paper's web-BerkStan graph: the same size, but not the same data."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from blockquad.errors import InputError
from blockquad.networks.graph import Graph

MAX_EDGES = 200_000_000
_SMALLEST_SITE = 30
_LINKS_AT_ONCE = 1 << 20
_WEIGHTED_ROUNDS = 40  # after these, the few links that are still missing join any two pages


def webgraph(*, nodes: int = 685_230, edges: int = 7_600_595, seed: int = 0) -> Graph:
    """A connected stand-in for a web graph, with exactly these numbers of nodes, labelled from 1, and undirected edges.

    Pages form sites with heavy-tailed sizes. A tree joins the pages of each site, and the sites. Each other link joins
    two pages, drawn by heavy-tailed popularity; it leaves its site with a chance of up to 30%, which for many sites is
    close to 0. The graph depends only on the arguments: it takes raw PCG64 bits through correctly rounded arithmetic.
    """
    _check(nodes, edges, seed)
    nodes = int(nodes)
    edges = int(edges)
    bits = np.random.PCG64(int(seed))
    web = _Web.drawn(nodes, bits)
    keys = np.sort(web.tree(bits))
    rounds = 0
    while missing := edges - len(keys):
        counts = [min(_LINKS_AT_ONCE, missing - done) for done in range(0, missing, _LINKS_AT_ONCE)]
        draw = web.links if rounds < _WEIGHTED_ROUNDS else web.any_links
        new = np.sort(np.concatenate([draw(count, bits) for count in counts]))
        places = np.searchsorted(keys, new)
        fresh = (np.diff(new, prepend=-1) > 0) & (keys[np.minimum(places, len(keys) - 1)] != new)
        keys = np.insert(keys, places[fresh], new[fresh])
        rounds = rounds + 1
    low, high = (ends.astype(np.int32) for ends in np.divmod(keys, nodes))
    note = f"a synthetic stand-in for web-BerkStan (seed {seed}), not the real data"
    return Graph.from_edges(low, high, None, list(map(str, range(1, nodes + 1))), [note])


@dataclass(frozen=True)
class _Web:
    """Links are drawn as keys: lower page × number of pages + higher page."""

    first_pages: np.ndarray  # of each site, then the number of pages
    sites: np.ndarray  # of each page
    openness: np.ndarray  # of each site: the chance that a link leaves it
    urn: np.ndarray  # each page, as often as it is popular
    first_lots: np.ndarray  # of each site in the urn, then the urn's length

    @classmethod
    def drawn(cls, pages: int, bits: np.random.PCG64) -> _Web:
        sizes = np.minimum(_SMALLEST_SITE / _uniform(pages // _SMALLEST_SITE + 1, bits), _SMALLEST_SITE + pages // 10)
        ends = np.cumsum(sizes.astype(np.int64))
        first_pages = np.concatenate(([0], ends[ends < pages], [pages]))
        site_sizes = np.diff(first_pages)
        sites = np.repeat(np.arange(len(site_sizes)), site_sizes)
        root = np.sqrt(_uniform(pages, bits))
        popularity = np.minimum(2 / (root * np.sqrt(root)), 2 * site_sizes[sites]).astype(np.int64)  # Pareto, index 4/3
        popularity[first_pages[:-1]] += site_sizes  # home pages
        urn = np.repeat(np.arange(pages, dtype=np.int32), popularity)
        square = np.square(_uniform(len(site_sizes), bits))
        return cls(first_pages, sites, 0.3 * square * square, urn, np.searchsorted(urn, first_pages))

    def tree(self, bits: np.random.PCG64) -> np.ndarray:
        """A link from each page to an earlier one of its site, and from each home page to any earlier page."""
        pages = np.arange(1, len(self.sites))
        homes = self.first_pages[self.sites[pages]]
        return self._keys(pages, _between(np.where(pages == homes, 0, homes), pages, len(pages), bits))

    def links(self, count: int, bits: np.random.PCG64) -> np.ndarray:
        sources = self.urn[_between(0, len(self.urn), count, bits)]
        sites = self.sites[sources]
        leaves = _uniform(count, bits) < self.openness[sites]
        first = np.where(leaves, 0, self.first_lots[sites])
        stop = np.where(leaves, len(self.urn), self.first_lots[sites + 1])
        targets = self.urn[_between(first, stop, count, bits)]
        # A closed site is as hard to enter as to leave.
        admitted = ~leaves | (0.3 * _uniform(count, bits) < self.openness[self.sites[targets]])
        return self._keys(sources[admitted], targets[admitted])

    def any_links(self, count: int, bits: np.random.PCG64) -> np.ndarray:
        return self._keys(_between(0, len(self.sites), count, bits), _between(0, len(self.sites), count, bits))

    def _keys(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        keys = np.minimum(sources, targets).astype(np.int64) * len(self.sites) + np.maximum(sources, targets)
        return keys[sources != targets]


def _uniform(count: int, bits: np.random.PCG64) -> np.ndarray:
    """In (0, 1). NumPy keeps the raw stream fixed between versions, but not its distributions."""
    return ((bits.random_raw(count) >> np.uint64(24)).astype(np.float64) + 0.5) / 2**40


def _between(first: np.ndarray | int, stop: np.ndarray | int, count: int, bits: np.random.PCG64) -> np.ndarray:
    return first + (_uniform(count, bits) * (stop - first)).astype(np.int64)


def _check(nodes: int, edges: int, seed: int) -> None:
    for name, value, least in (("nodes", nodes, 2), ("edges", edges, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"the stand-in graph's {name} must be a whole number of at least {least}, not {value!r}")
    if max(nodes - 1, edges) > MAX_EDGES:
        raise InputError(f"the stand-in graph can have at most {MAX_EDGES:,} edges and nodes")
    most = min(max(nodes - 1, nodes * (nodes - 1) // 4), MAX_EDGES)
    if not nodes - 1 <= edges <= most:
        raise InputError(f"a stand-in graph of {nodes:,} nodes has from {nodes - 1:,} to {most:,} edges, not {edges:,}")
