"""Reading an option that names parts of the parameters, as a prefix of their tree."""

from collections.abc import Callable, Hashable, Iterator

import jax
from jax.tree_util import KeyPath, keystr

from smodjax._support.trees import Tree

IsLeaf = Callable[[Tree], bool] | None


def parts(
    name: str, prefix: Tree, tree: Tree, is_leaf: IsLeaf = None, path: KeyPath = ()
) -> Iterator[tuple[KeyPath, Tree, Tree]]:
    """The path, the prefix's entry and the subtree, for parts that cover the leaves in order.

    A dict may stand for any node, by its keys, fields or positions. What it leaves out has the
    entry None. At a leaf of the tree the entry is all that is left of the prefix, such as a list.
    """
    if not jax.tree.leaves(tree, is_leaf):
        return
    if prefix is None or any(jax.tree_util.all_leaves([x], is_leaf) for x in (prefix, tree)):
        yield path, prefix, tree
        return
    given, own = _children(prefix), _children(tree)
    if not given.keys() <= own.keys() or (type(prefix) in (list, tuple) and len(given) < len(own)):
        raise ValueError(
            f"{name}{keystr(path)} must be a prefix of the parameters' tree. It has "
            f"{list(given)}, where params{keystr(path)} has {list(own)}."
        )
    for label, (key, child) in own.items():
        entry = given[label][1] if label in given else None
        yield from parts(name, entry, child, is_leaf, (*path, *key))


def entries(name: str, prefix: Tree, tree: Tree, is_leaf: IsLeaf = None) -> list[Tree]:
    """The prefix's entry for each leaf of the tree."""
    found = parts(name, prefix, tree, is_leaf)
    return [entry for _, entry, part in found for _ in jax.tree.leaves(part, is_leaf)]


def _children(node: Tree) -> dict[Hashable, tuple[KeyPath, Tree]]:
    def label(key: object) -> Hashable:
        return next((getattr(key, x) for x in ("key", "name", "idx") if hasattr(key, x)), key)

    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {label(path[0]): (path, child) for path, child in pairs}
