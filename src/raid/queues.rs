//! A queue for each volume, threaded through one table. The volumes take turns, so that what one
//! of them waits for holds up no other.

use std::collections::VecDeque;

const END: u32 = u32::MAX;

struct Node<T> {
    item: Option<T>,
    next: u32,
}

/// Volumes are named by their indexes.
pub struct VolumeQueues<T> {
    nodes: Vec<Node<T>>,
    /// The first unused node. They are chained too.
    unused: u32,
    /// The first and the last node, by volume.
    ends: Vec<Option<(u32, u32)>>,
    /// The volumes that have items, in the order of their turns.
    turns: VecDeque<u16>,
}

impl<T> VolumeQueues<T> {
    /// Nothing is allocated later for up to this many items, and indexes below `indexes`.
    pub fn new(items: usize, indexes: usize) -> Self {
        let (nodes, turns) = (Vec::with_capacity(items), VecDeque::new());
        let mut queues = Self { nodes, unused: END, ends: Vec::new(), turns };
        queues.grow(indexes);
        queues
    }

    pub fn grow(&mut self, indexes: usize) {
        self.ends.resize(self.ends.len().max(indexes), None);
        self.turns.reserve(self.ends.len() - self.turns.len());
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    /// How many volumes have items.
    #[inline]
    pub fn volumes(&self) -> usize {
        self.turns.len()
    }

    #[inline]
    pub fn has(&self, volume: usize) -> bool {
        !self.is_empty() && self.ends.get(volume).is_some_and(Option::is_some)
    }

    pub fn push(&mut self, volume: usize, item: T) {
        let (node, at) = (Node { item: Some(item), next: END }, self.unused);
        let at = match self.nodes.get_mut(at as usize) {
            Some(unused) => {
                self.unused = std::mem::replace(unused, node).next;
                at
            }
            None => {
                self.nodes.push(node);
                self.nodes.len() as u32 - 1
            }
        };
        if volume >= self.ends.len() {
            self.grow(volume + 1);
        }
        match &mut self.ends[volume] {
            Some((_, last)) => self.nodes[std::mem::replace(last, at) as usize].next = at,
            ends => {
                *ends = Some((at, at));
                self.turns.push_back(volume as u16);
            }
        }
    }

    /// The first item of the volume whose turn it is.
    #[inline]
    pub fn front(&self) -> Option<&T> {
        let (first, _) = self.ends[usize::from(*self.turns.front()?)]?;
        self.nodes[first as usize].item.as_ref()
    }

    /// Takes [`Self::front`], and gives the turn to the next volume.
    pub fn pop(&mut self) -> Option<T> {
        let volume = self.turns.pop_front()?;
        let (first, last) = self.ends[usize::from(volume)].take()?;
        let (item, next) = self.free(first);
        if first != last {
            self.ends[usize::from(volume)] = Some((next, last));
            self.turns.push_back(volume);
        }
        item
    }

    /// Gives the turn to the next volume.
    #[inline]
    pub fn pass(&mut self) {
        if let Some(volume) = self.turns.pop_front() {
            self.turns.push_back(volume);
        }
    }

    /// Removes the volume's items that equal `unwanted`.
    pub fn remove(&mut self, volume: usize, unwanted: &T)
    where
        T: PartialEq,
    {
        let Some((mut at, _)) = self.ends.get_mut(volume).and_then(Option::take) else { return };
        self.turns.retain(|&other| usize::from(other) != volume);
        while at != END {
            let (item, next) = self.free(at);
            if let Some(item) = item.filter(|item| item != unwanted) {
                self.push(volume, item);
            }
            at = next;
        }
    }

    /// Returns the node's item, and the node that followed it.
    fn free(&mut self, at: u32) -> (Option<T>, u32) {
        let unused = Node { item: None, next: std::mem::replace(&mut self.unused, at) };
        let Node { item, next } = std::mem::replace(&mut self.nodes[at as usize], unused);
        (item, next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_take_turns_and_each_keeps_its_order() {
        let mut queues = VolumeQueues::new(6, 1);
        for _ in 0..2 {
            for (volume, item) in [(0, 'a'), (0, 'b'), (0, 'c'), (5, 'x'), (5, 'y'), (2, 'p')] {
                queues.push(volume, item);
            }
            queues.remove(2, &'p');
            queues.remove(5, &'q');
            queues.remove(0, &'b');
            assert!(queues.has(0) && !queues.has(2) && queues.front() == Some(&'x'));
            queues.pass();
            assert_eq!(std::iter::from_fn(|| queues.pop()).collect::<String>(), "axcy");
            assert!(queues.is_empty() && queues.nodes.len() == 6);
        }
    }
}
