// SPDX-License-Identifier: GPL-2.0
//! Sharing between threads.

mod arc;
pub mod atomic;
pub mod lock;
mod set_once;

pub use crate::{new_mutex, new_spinlock, new_spinlock_irq};
pub use arc::{Arc, UniqueArc};
pub use lock::{InPlaceInit, Mutex, SpinLock, SpinLockIrq};
pub use set_once::SetOnce;
