//! A persistent weight-balanced tree of members, with lookup by name and by rank.
//!
//! A change copies the path from the root, except for nodes that no other tree shares. So a snapshot
//! costs only the changes that follow it, and a tree without snapshots is changed in place.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::Member;

/// The size of a node with its reference counts, as the allocator rounds it.
pub const NODE_BYTES: usize = 64;

/// No subtree may be more than this many times as heavy as its sibling.
const MAX_IMBALANCE: usize = 3;
/// Rebalancing takes two rotations if the inner grandchild is this many times as heavy as the
/// outer.
const DOUBLE_ROTATION: usize = 2;

const LOW: usize = 0;
const HIGH: usize = 1;

/// Members sorted by a number, their *order*, and then by name. The order is stored in the node, so
/// a search seldom has to fetch a name.
#[derive(Clone, Default)]
pub struct Tree(Option<Arc<Node>>);

#[derive(Clone)]
struct Node {
    order: u64,
    member: Member,
    len: usize,
    children: [Tree; 2],
}

impl Node {
    /// Returns on which side of this node a member belongs, or `None` if it is this node's member.
    fn side_of<'n>(&self, order: u64, name: impl FnOnce() -> &'n [u8]) -> Option<usize> {
        match order.cmp(&self.order).then_with(|| name().cmp(self.member.name())) {
            Ordering::Less => Some(LOW),
            Ordering::Equal => None,
            Ordering::Greater => Some(HIGH),
        }
    }

    fn recount(&mut self) {
        self.len = 1 + self.children[LOW].len() + self.children[HIGH].len();
    }
}

impl Tree {
    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |root| root.len)
    }

    pub fn get(&self, order: u64, name: &[u8]) -> Option<&Member> {
        let mut node = self.0.as_deref()?;
        while let Some(side) = node.side_of(order, || name) {
            node = node.children[side].0.as_deref()?;
        }
        Some(&node.member)
    }

    pub fn at(&self, mut rank: usize) -> Option<&Member> {
        let mut node = self.0.as_deref()?;
        loop {
            let side = match rank.checked_sub(node.children[LOW].len()) {
                None => LOW,
                Some(0) => return Some(&node.member),
                Some(beyond) => {
                    rank = beyond - 1;
                    HIGH
                }
            };
            node = node.children[side].0.as_deref()?;
        }
    }

    /// Returns the rank of the first member for which `is_before` is false.
    pub fn partition_point(&self, is_before: impl Fn(u64, &Member) -> bool) -> usize {
        let mut tree = self;
        let mut count = 0;
        while let Some(node) = &tree.0 {
            if is_before(node.order, &node.member) {
                count += node.children[LOW].len() + 1;
                tree = &node.children[HIGH];
            } else {
                tree = &node.children[LOW];
            }
        }
        count
    }

    /// Inserts a member, and returns the one that it replaces.
    pub fn insert(&mut self, order: u64, member: Member) -> Option<Member> {
        let Some(root) = self.root_mut() else {
            self.0 = Some(Arc::new(Node { order, member, len: 1, children: Default::default() }));
            return None;
        };
        let replaced = match root.side_of(order, || member.name()) {
            Some(side) => root.children[side].insert(order, member),
            None => Some(std::mem::replace(&mut root.member, member)),
        };
        if replaced.is_none() {
            root.len += 1;
            self.rebalance();
        }
        replaced
    }

    pub fn remove(&mut self, order: u64, name: &[u8]) -> Option<Member> {
        let root = self.root_mut()?;
        let removed = match root.side_of(order, || name) {
            Some(side) => root.children[side].remove(order, name)?,
            None => match root.children[HIGH].remove_first() {
                Some((order, successor)) => {
                    root.order = order;
                    std::mem::replace(&mut root.member, successor)
                }
                None => return self.replace_root_with(LOW).map(|(_, removed)| removed),
            },
        };
        root.len -= 1;
        self.rebalance();
        Some(removed)
    }

    fn remove_first(&mut self) -> Option<(u64, Member)> {
        let root = self.root_mut()?;
        let Some(first) = root.children[LOW].remove_first() else {
            return self.replace_root_with(HIGH);
        };
        root.len -= 1;
        self.rebalance();
        Some(first)
    }

    fn replace_root_with(&mut self, only_child: usize) -> Option<(u64, Member)> {
        let Node { order, member, mut children, .. } = Arc::unwrap_or_clone(self.0.take()?);
        *self = std::mem::take(&mut children[only_child]);
        Some((order, member))
    }

    fn root_mut(&mut self) -> Option<&mut Node> {
        self.0.as_mut().map(Arc::make_mut)
    }

    fn weight(&self) -> usize {
        self.len() + 1
    }

    /// Restores the balance at the root after one member was inserted or removed.
    fn rebalance(&mut self) {
        let Some(root) = self.root_mut() else { return };
        let weights = root.children.each_ref().map(Self::weight);
        let heavy = if weights[LOW] > weights[HIGH] { LOW } else { HIGH };
        let light = 1 - heavy;
        let child = &mut root.children[heavy];
        if weights[heavy] > MAX_IMBALANCE * weights[light] {
            if child.0.as_ref().is_some_and(|child| {
                child.children[light].weight() >= DOUBLE_ROTATION * child.children[heavy].weight()
            }) {
                child.lift(light);
            }
            self.lift(heavy);
        }
    }

    /// Rotates a child into the root's place.
    fn lift(&mut self, side: usize) {
        let Some(root) = self.root_mut() else { return };
        let mut lifted = std::mem::take(&mut root.children[side]);
        let Some(new_root) = lifted.root_mut() else { return };
        root.children[side] = std::mem::take(&mut new_root.children[1 - side]);
        root.recount();
        new_root.children[1 - side] = std::mem::take(self);
        new_root.recount();
        *self = lifted;
    }

    /// Iterates over the members with these ranks, in ascending or descending order.
    pub fn range(&self, ranks: Range<usize>, is_reversed: bool) -> Members<'_> {
        let end = ranks.end.min(self.len());
        let (near, mut skipped) =
            if is_reversed { (HIGH, self.len() - end) } else { (LOW, ranks.start) };
        let mut tree = self;
        let mut path = Vec::new();
        while let Some(node) = tree.0.as_deref() {
            if let Some(rest) = skipped.checked_sub(node.children[near].len() + 1) {
                tree = &node.children[1 - near];
                skipped = rest;
            } else {
                path.push(node);
                tree = &node.children[near];
            }
        }
        Members { path, near, left: end.saturating_sub(ranks.start) }
    }
}

/// An iterator over consecutive members of a collection.
pub struct Members<'a> {
    /// A stack of the nodes still to visit. Each is followed by its subtree on the far side.
    path: Vec<&'a Node>,
    /// The side that comes first in the direction of iteration.
    near: usize,
    left: usize,
}

impl<'a> Iterator for Members<'a> {
    type Item = &'a Member;

    fn next(&mut self) -> Option<&'a Member> {
        self.left = self.left.checked_sub(1)?;
        let next = self.path.pop()?;
        let far = next.children[1 - self.near].0.as_deref();
        self.path.extend(std::iter::successors(far, |node| node.children[self.near].0.as_deref()));
        Some(&next.member)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Members<'_> {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn assert_balanced(tree: &Tree) {
        let Some(root) = &tree.0 else { return };
        let [low, high] = root.children.each_ref().map(Tree::weight);
        assert!(low.max(high) <= MAX_IMBALANCE * low.min(high), "{low} against {high}");
        assert_eq!(tree.weight(), low + high);
        root.children.iter().for_each(assert_balanced);
    }

    #[test]
    fn a_queue_stays_balanced() {
        let mut tree = Tree::default();
        for order in 0..30_000 {
            tree.insert(order, Member::new(b"", 0, b""));
            if order % 3 == 2 {
                assert!(tree.remove(order / 3, b"").is_some());
            }
        }
        assert_eq!(tree.len(), 20_000);
        assert_balanced(&tree);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn every_copy_stays_the_sorted_map_that_it_was(
            steps in vec((0..40u64, 0..3u8, proptest::option::weighted(0.65, any::<u64>())), 0..300),
            (start, end) in (0..90usize, 0..90usize),
        ) {
            let (mut tree, mut map, mut copies) = (Tree::default(), BTreeMap::new(), Vec::new());
            for (order, name, place) in steps {
                let (ours, theirs) = match place {
                    Some(place) => (tree.insert(order, Member::new(&[name], place, b"")), map.insert((order, name), place)),
                    None => (tree.remove(order, &[name]), map.remove(&(order, name))),
                };
                prop_assert_eq!(ours.map(|member| member.place()), theirs);
                prop_assert_eq!(tree.get(order, &[name]).map(Member::place), place);
                copies.extend((order % 4 == 0).then(|| (tree.clone(), map.clone())));
            }
            for (tree, map) in copies {
                assert_balanced(&tree);
                let expected = Vec::from_iter(map.values().copied().take(end).skip(start));
                let places = |is_reversed| Vec::from_iter(tree.range(start..end, is_reversed).map(Member::place));
                prop_assert_eq!(&places(false), &expected);
                prop_assert!(places(true).iter().rev().eq(&expected));
                prop_assert_eq!(tree.at(start).map(Member::place), map.values().nth(start).copied());
                let before = map.range(..(start as u64, 0)).count();
                prop_assert_eq!(tree.partition_point(|order, _| order < start as u64), before);
            }
        }
    }
}
