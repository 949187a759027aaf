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
