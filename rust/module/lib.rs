//! The `ecraid` device-mapper target: joins the engine to the kernel wrappers.
#![deny(unsafe_code)]

mod host;
mod members;
mod running;
mod target;

use ecraid_wrappers::target::Registration;
use ecraid_wrappers::xor::Xor;
use kernel::prelude::*;
use kernel::sync::SetOnce;

module! {
    type: Module,
    name: "dm_ecraid",
    authors: ["The ecraid developers"],
    description: "Device-mapper RAID target using XOR array codes",
    license: "GPL",
    params: {
        xor_bits: u32 {
            default: 512,
            description: "Widest registers for XOR: 512, 256, or 0 for the kernel's xor_gen",
        },
        xor_speeds: bool {
            default: false,
            description: "Time each XOR loop beside the kernel's xor_gen when loading, and log it",
        },
    },
}

static XOR: SetOnce<Xor> = SetOnce::new();

struct Module {
    _target: Registration<target::Ecraid>,
}

impl kernel::Module for Module {
    fn init(module: &'static ThisModule) -> Result<Self> {
        let xor = Xor::choose(module_parameters::xor_bits.value())?;
        XOR.populate(xor);
        pr_info!("using {} for XOR\n", xor.name());
        if module_parameters::xor_speeds.value() {
            Xor::log_speeds()?;
        }
        Ok(Self { _target: Registration::new(module)? })
    }
}
