// SPDX-License-Identifier: GPL-2.0
//! The `ecraid` device-mapper target: joins the engine to the kernel wrappers.
#![deny(unsafe_code)]

mod host;
mod members;
mod running;
mod target;

use ecraid_wrappers::entry::{self, Parameters};
use ecraid_wrappers::target::Registration;
use ecraid_wrappers::xor::Xor;
use kernel::prelude::*;
use kernel::sync::SetOnce;

const __LOG_PREFIX: &[u8] = b"dm_ecraid\0";

static XOR: SetOnce<Xor> = SetOnce::new();

struct Module {
    _target: Registration<target::Ecraid>,
}

ecraid_wrappers::entry_points!(Module);

impl entry::Module for Module {
    fn init(parameters: Parameters) -> Result<Self> {
        let xor = Xor::choose(parameters.xor_bits)?;
        XOR.populate(xor);
        pr_info!("using {} for XOR\n", xor.name());
        if parameters.xor_speeds {
            Xor::log_speeds()?;
        }
        Ok(Self { _target: Registration::new()? })
    }
}
