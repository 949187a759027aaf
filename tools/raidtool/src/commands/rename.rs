// SPDX-License-Identifier: GPL-2.0
//! `rename`.

use super::{notes, stopped};
use crate::running::Running;
use crate::system::mapper::{await_udev, check_name, node, Mapper};
use crate::terminal::say;
use anyhow::{Context, Result};

pub fn rename(mapper: &Mapper, array: &Running, new: &str) -> Result<()> {
    check_name(new)?;
    let (old, is_same) = (&array.name, array.name == new);
    let exclusion = mapper.exclude_others()?;
    if !is_same {
        mapper.check_free(new)?;
    }
    array.send(&format!("rename {new}"))?;
    notes::adopt(array)?;
    if !is_same {
        let renamed = mapper.rename(old, new, array.number);
        renamed.with_context(|| format!("{old} will be called {new} from its next start"))?;
    }
    drop(exclusion);
    await_udev();
    say!("{old} is now {}, and starts under that name on this machine.", node(new).display());
    if !is_same {
        say!("  Change {} in /etc/fstab and /etc/crypttab, if it is there.", node(old).display());
        say!("  If the system is on it, also run: update-initramfs -u && update-grub");
    }
    stopped::note_namesakes(new, &[]);
    Ok(())
}
