// SPDX-License-Identifier: GPL-2.0
//! Compiles only against a `kernel` crate that has all that the module uses of it. Kbuild tries
//! this to choose its route, so whatever `kernel/` gains is used here too.

use core::future::Future;
use kernel::alloc::{AllocError, Flags, KVBox};
use kernel::error::code::{EBUSY, EINVAL, EIO, ENOMEM, EROFS};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, AtomicFlag, Full, Relaxed, Release};
use kernel::sync::{new_mutex, new_spinlock, new_spinlock_irq};
use kernel::sync::{Arc, Mutex, SetOnce, SpinLock, SpinLockIrq, UniqueArc};
use kernel::types::Opaque;

const __LOG_PREFIX: &[u8] = b"\0";

fn errors(pointer: *mut c_void) -> Result<c_int> {
    from_err_ptr(pointer)?;
    let _: unsafe fn(*const c_char) -> &'static CStr = CStr::from_char_ptr;
    let _: *const c_char = c"".as_char_ptr();
    to_result(0)?;
    pr_err!("{:?}\n", [EBUSY, EINVAL, EIO, ENOMEM, EROFS]);
    pr_warn!("\n");
    pr_info!("\n");
    Ok(Error::from(AllocError).to_errno())
}

fn vectors(flags: Flags) -> Result<KVec<c_char>> {
    let mut large = KVVec::<u8>::with_capacity(1, flags | GFP_NOWAIT | __GFP_NOWARN)?;
    large.reserve(large.capacity(), GFP_KERNEL)?;
    large.push(0, flags)?;
    large.extend_from_slice(&[], flags)?;
    let _: Result<(), u8> = large.push_within_capacity(0).map_err(|refused| refused.0);
    large.retain(|_: &mut u8| true);
    large.truncate(1);
    let _: Option<u8> = large.pop();
    large.clear();
    Ok(const { KVec::new() })
}

fn boxes(flags: Flags) -> Result<KVBox<dyn Future<Output = ()>>> {
    let _: c_uint = KBox::into_inner(KBox::write(KBox::new_uninit(flags)?, 0));
    let _: *mut u8 = KBox::into_raw(KBox::new(0, flags)?);
    let _: unsafe fn(*mut u8) -> KBox<u8> = KBox::from_raw;
    let _: Pin<KBox<Opaque<u8>>> = KBox::pin(Opaque::zeroed(), flags)?;
    let _: Pin<KVBox<u8>> = KVBox::new(0, flags)?.into();
    let _: Arc<u8> = UniqueArc::new_uninit(flags)?.write(0).into();
    let _: Arc<u8> = Arc::new(0, flags)?.clone();
    let _: *const Opaque<u8> = Opaque::cast_from(Opaque::new(0).get());
    let future = KVBox::write(KVBox::new_uninit(flags)?, async {});
    Ok(future)
}

fn locks(flags: Flags) -> Result<u8> {
    let mutex: Pin<KBox<Mutex<u8>>> = KBox::pin_init(new_mutex!(0), flags)?;
    let spin: Pin<KBox<SpinLock<u8>>> = KBox::pin_init(new_spinlock!(0, "name"), flags)?;
    let irq: Pin<KBox<SpinLockIrq<u8>>> = KBox::pin_init(new_spinlock_irq!(0), flags)?;
    let sum = *mutex.lock() + *spin.lock() + *irq.lock();
    Ok(sum)
}

fn atomics(word: &Atomic<u64>, once: &SetOnce<u8>) -> Option<u8> {
    word.store(word.load(Acquire) + word.xchg(0, Full), Release);
    word.add(word.fetch_add(1, Full) + word.fetch_sub(1, Relaxed), Relaxed);
    let _: Result<u64, u64> = word.cmpxchg(0, 0, Full);
    let _ = const { (Atomic::new(0usize), Atomic::new(0u32), SetOnce::<u8>::new()) };
    let flag = AtomicFlag::new(false);
    let _: bool = flag.xchg(flag.load(Relaxed), Full) && once.populate(0);
    once.as_ref().copied()
}
