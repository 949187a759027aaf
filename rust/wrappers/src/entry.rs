// SPDX-License-Identifier: GPL-2.0
//! Loading and unloading: the Rust side of `entry.c`.

use kernel::prelude::*;

/// What the module was loaded with. `entry.c` describes each.
#[allow(missing_docs)]
pub struct Parameters {
    pub xor_bits: u32,
    pub xor_speeds: bool,
}

/// Lives from the module's loading to its unloading.
pub trait Module: Send + Sync + Sized {
    /// An error fails the loading.
    fn init(parameters: Parameters) -> Result<Self>;
}

/// Leaves the module in `place`, or returns an errno.
#[doc(hidden)]
pub fn start<M: Module>(place: &mut *mut M, parameters: Parameters) -> c_int {
    match M::init(parameters).and_then(|module| Ok(KBox::new(module, GFP_KERNEL)?)) {
        Ok(module) => {
            *place = KBox::into_raw(module);
            0
        }
        Err(error) => error.to_errno(),
    }
}

/// # Safety
///
/// `module` is from [`start`], and is used once.
#[doc(hidden)]
pub unsafe fn stop<M: Module>(module: *mut M) {
    // SAFETY: `start` made the box.
    drop(unsafe { KBox::from_raw(module) });
}

/// Makes the functions that `entry.c` calls, for a [`Module`].
#[macro_export]
macro_rules! entry_points {
    ($module:ty) => {
        const _: () = {
            #[no_mangle]
            extern "C" fn ecraid_module_start(
                place: &mut *mut $module,
                xor_bits: u32,
                xor_speeds: bool,
            ) -> i32 {
                $crate::entry::start(place, $crate::entry::Parameters { xor_bits, xor_speeds })
            }

            #[no_mangle]
            unsafe extern "C" fn ecraid_module_stop(module: *mut $module) {
                // SAFETY: `entry.c` hands back what it got, once.
                unsafe { $crate::entry::stop(module) }
            }
        };
    };
}
