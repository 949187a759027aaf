// SPDX-License-Identifier: GPL-2.0
//! Conveniences over the platform's fallible [`List`].

pub use ecraid_base::{List, NoMemory};

/// A list of `len` copies of `value`.
pub fn filled<T: Clone>(len: usize, value: T) -> Result<List<T>, NoMemory> {
    collect(core::iter::repeat_n(value, len))
}

/// A list of all that `items` yields.
pub fn collect<T>(items: impl IntoIterator<Item = T>) -> Result<List<T>, NoMemory> {
    try_collect(items.into_iter().map(Ok))
}

/// A list of all that `items` yields, or the first error.
pub fn try_collect<T, E: From<NoMemory>>(
    items: impl IntoIterator<Item = Result<T, E>>,
) -> Result<List<T>, E> {
    let items = items.into_iter();
    let mut list = List::with_capacity(items.size_hint().0)?;
    for item in items {
        list.push(item?)?;
    }
    Ok(list)
}

/// A list with the same items as `items`.
pub fn copied<T: Clone>(items: &[T]) -> Result<List<T>, NoMemory> {
    collect(items.iter().cloned())
}

/// Heapsort. The standard sort recurses and keeps buffers on the stack, which the kernel lacks.
pub fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    let sink = |heap: &mut [T], mut parent: usize| loop {
        let rank = |at: usize| heap.get(at).map(&key);
        let left = 2 * parent + 1;
        let child = if rank(left + 1) > rank(left) { left + 1 } else { left };
        if rank(child) <= rank(parent) {
            break;
        }
        heap.swap(parent, child);
        parent = child;
    };
    for parent in (0..items.len() / 2).rev() {
        sink(items, parent);
    }
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sink(items.get_mut(..end).unwrap_or_default(), 0);
    }
}
