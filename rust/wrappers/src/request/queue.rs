// SPDX-License-Identifier: GPL-2.0
//! Requests that wait.

use super::{Header, Request};
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

type Link<N> = NonNull<Header<N>>;

/// A first-in, first-out queue that is linked through its requests, and so needs no memory.
pub struct Queue<N: Copy> {
    ends: Option<(Link<N>, Link<N>)>,
}

// SAFETY: A queue is its requests.
unsafe impl<N: Copy + Send> Send for Queue<N> {}
// SAFETY: A shared reference reaches none of them.
unsafe impl<N: Copy> Sync for Queue<N> {}

impl<N: Copy> Queue<N> {
    /// Appends `request`.
    #[inline]
    pub fn push(&mut self, request: Request<N>) {
        let new = ManuallyDrop::new(request).0;
        match &mut self.ends {
            Some((_, last)) => {
                // SAFETY: The queue owns its last request.
                unsafe { last.as_mut() }.next = Some(new);
                *last = new;
            }
            None => self.ends = Some((new, new)),
        }
    }

    /// Takes the oldest request.
    #[inline]
    pub fn pop(&mut self) -> Option<Request<N>> {
        let (first, last) = self.ends?;
        let mut request = Request(first);
        self.ends = request.header_mut().next.take().map(|next| (next, last));
        Some(request)
    }

    /// Whether there is none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_none()
    }
}

impl<N: Copy> Default for Queue<N> {
    fn default() -> Self {
        Self { ends: None }
    }
}

impl<N: Copy> Drop for Queue<N> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
