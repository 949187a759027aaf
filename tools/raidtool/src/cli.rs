// SPDX-License-Identifier: GPL-2.0
//! The command line. The man pages and the completions are made from it.

use crate::codes::CodeCommand;
use crate::names::SHORT_ID_DIGITS;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args, Parser, Subcommand, ValueHint};
use ecraid_engine::code::Order;
use ecraid_engine::control::{parse_size, Keyword, Strategy};
use ecraid_engine::format::{Consistency, RebuildReads};
use std::convert::Infallible;
use std::path::PathBuf;

const CONVENTIONS: &str = "\
The array NAME appears as /dev/mapper/NAME, and may be given so. A device may be any link to it.
Sizes read as 4096, 64k, 64KiB or 1.5T; all units are powers of 1024.
Exit status: 0 done, 1 refused or failed, 2 wrong usage.";

/// Create, run and repair ecraid arrays
#[derive(Parser)]
#[command(name = "raidtool", version, after_help = CONVENTIONS, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a new array and start it
    ///
    /// The array is ready at once, with no resync, and reads as zeroes.
    Create(Create),
    /// Start an array that exists
    Assemble(Assemble),
    /// Stop an array
    Stop(Selection),
    /// Show whether the data is safe, what runs and what to do next
    Status {
        /// The array; all arrays if left out
        #[arg(value_parser = array_name)]
        name: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Exit with 1 unless the array is healthy, with nothing lost, mismatched or in doubt
        #[arg(long)]
        check: bool,
    },
    /// Show all arrays, running or stopped, one to a line
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give a running array another name, which lasts
    ///
    /// Works while the array is in use. It also makes an array from another machine this one's own.
    Rename {
        /// The array
        #[arg(value_parser = array_name)]
        name: String,
        /// Its new name
        #[arg(value_parser = array_name)]
        new: String,
    },
    /// Remove all ecraid metadata from former members
    ///
    /// The data stays on the disks, but no array can be made of them again. A disk that has since
    /// been formatted loses only what is left of the headers.
    Erase {
        /// The disks
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<PathBuf>,
        /// Do not ask
        #[arg(long)]
        force: bool,
    },
    /// Explain a member's array, and what it needs to start
    ///
    /// Given one block device, looks for the other members among all block devices. Otherwise
    /// considers only those given. Writes nothing and needs no kernel module.
    Examine {
        /// Members: devices or image files
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Stop using a member
    Fail {
        #[command(flatten)]
        member: Member,
        /// Do not ask, even if that leaves no redundancy
        #[arg(short, long, visible_alias = "force")]
        yes: bool,
    },
    /// Release a failed member or a spare
    Remove(Member),
    /// Add returning members, replacements or spares
    ///
    /// Starts whatever rebuild is due and returns. To make the array larger, use reshape.
    Add {
        /// The array
        #[arg(value_parser = array_name)]
        name: String,
        /// The disks
        #[arg(value_name = "DEV", required = true)]
        devices: Vec<PathBuf>,
        /// Overwrite a filesystem, a partition table or another array's metadata
        #[arg(long)]
        force: bool,
    },
    /// Copy a member to a new disk, with no loss of redundancy
    Replace {
        /// The array
        #[arg(value_parser = array_name)]
        name: String,
        /// The member to give up
        #[arg(required_unless_present = "cancel")]
        old: Option<PathBuf>,
        /// The disk that takes its place
        #[arg(required_unless_present = "cancel")]
        new: Option<PathBuf>,
        /// Overwrite a filesystem, a partition table or another array's metadata
        #[arg(long)]
        force: bool,
        /// End the replacements under way: the old members stay, and the new disks are let go
        #[arg(long, conflicts_with_all = ["old", "new", "force"])]
        cancel: bool,
    },
    /// Check parity, and name the member that is wrong
    Scrub {
        #[command(flatten)]
        arrays: Selection,
        /// Restore what is found wrong; without this no data or parity is written
        #[arg(long)]
        repair: bool,
        /// Where no member explains a mismatch, take the data as right and rewrite its parity
        ///
        /// Wrong data can then never be found or restored, so compare it with a backup first. This
        /// also clears the ranges that are in doubt.
        #[arg(long, requires = "repair")]
        recompute_parity: bool,
        /// End the scrub that is under way
        #[arg(long, conflicts_with = "repair")]
        cancel: bool,
    },
    /// Show where a byte of the array and its parity lie
    Locate {
        /// The array
        #[arg(value_parser = array_name)]
        name: String,
        /// Bytes from the start of the array
        #[arg(value_parser = parse_size)]
        offset: u64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Grow, shrink or change the code while the array is in use
    ///
    /// Starts the job and returns. With no option, takes up the space of members that have grown.
    Reshape(Reshape),
    /// Hold background jobs
    Pause(Named),
    /// Let background jobs go on
    Resume(Named),
    /// Show progress until no job is left
    ///
    /// Exits with 0 if the last job succeeded and lost no data. By then a grown array has its new size.
    Wait(Named),
    /// Limit background jobs
    Throttle {
        /// The array
        #[arg(value_parser = array_name)]
        name: String,
        /// Bytes a second, summed over the members, or auto for what the foreground leaves
        #[arg(value_name = "RATE|auto", value_parser = rate)]
        rate: Rate,
    },
    /// Change a setting of a running array
    Set(Set),
    /// Watch all arrays: log changes, send mail, run a hook, write metrics
    ///
    /// Also gives a grown array its new size when the reshape ends.
    ///
    /// The events are started, stopped, healthy, degraded, failed, member-failed, member-missing,
    /// member-changed, read-errors, checksum-errors, job-started, job-finished, job-failed, job-blocked, mismatches,
    /// member-unverified, data-in-doubt, data-lost, grown, cannot-start and test.
    Monitor(Monitor),
    /// Copy an array's contents to a file, with no kernel module
    ///
    /// Works on a degraded array, after a crash and in the middle of a reshape. Never writes to the
    /// members. Ranges that cannot be recovered are listed and left as zeroes, and the exit status
    /// is then 1. So it is, without --force, if ranges may be wrong.
    Extract(Extract),
    /// Compare, draw and check codes
    #[command(subcommand)]
    Code(CodeCommand),
    /// Leave every array clean and read-only; for the very end of a shutdown
    #[command(hide = true)]
    Quiesce,
    /// Print the stopped arrays, for another run of raidtool
    #[command(hide = true)]
    Scout,
    /// Write the man pages into a directory
    #[command(hide = true)]
    Manpages { directory: PathBuf },
    /// Print the completions for a shell
    #[command(hide = true)]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct Named {
    /// The array
    #[arg(value_parser = array_name)]
    pub name: String,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Selection {
    /// The array
    #[arg(value_parser = array_name)]
    pub name: Option<String>,
    /// Every running array
    #[arg(long)]
    pub all: bool,
}

#[derive(Args)]
pub struct Member {
    /// The array
    #[arg(value_parser = array_name)]
    pub name: String,
    /// The device; for one that has gone, its number, serial or by-id name as status shows them
    #[arg(value_name = "DEV")]
    pub device: PathBuf,
}

#[derive(Args)]
pub struct CodeOptions {
    /// The code; `raidtool code list` compares them
    #[arg(long)]
    pub code: Option<String>,
    /// A code of your own, as JSON
    #[arg(long, value_name = "FILE", conflicts_with_all = ["code", "parity", "prime", "max_disks"])]
    pub code_file: Option<PathBuf>,
    /// The number of parity disks; a new array gets the code crs unless it is 2
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// The code's prime
    #[arg(long, value_name = "P")]
    pub prime: Option<u8>,
    /// The width up to which the array grows without recomputing parity
    #[arg(long, value_name = "N")]
    pub max_disks: Option<u8>,
}

#[derive(Args)]
pub struct Create {
    /// The new array's name
    #[arg(value_parser = array_name)]
    pub name: String,
    /// Its members; the word missing stands for one that is added later
    #[arg(value_name = "DEV", required = true)]
    pub devices: Vec<PathBuf>,
    #[command(flatten)]
    pub code: CodeOptions,
    /// The size of a cell: a power of two from 4k to 1M
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub element_size: Option<u64>,
    /// Whether data runs down each disk's strip or along the rows
    #[arg(long, value_parser = keyword::<Order>())]
    pub order: Option<Order>,
    /// How a crash is kept from corrupting parity; journal unless given
    #[arg(long, value_parser = keyword::<Consistency>())]
    pub consistency: Option<Consistency>,
    /// Whether each page has a checksum that every read verifies; on unless given
    #[arg(long, value_parser = ["on", "off"])]
    pub checksums: Option<String>,
    /// Show the array that would be made, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Overwrite filesystems, partition tables and other arrays' metadata
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
#[command(group(ArgGroup::new("which").required(true).args(["name", "scan", "incremental"])))]
pub struct Assemble {
    /// The array
    #[arg(value_parser = array_name)]
    pub name: Option<String>,
    /// Its members; if left out, all block devices are searched for NAME
    #[arg(value_name = "DEV")]
    pub devices: Vec<PathBuf>,
    /// Take the array whose identity starts so, whatever its name and its machine, and call it NAME
    #[arg(long, value_parser = id_digits, conflicts_with_all = ["devices", "scan", "incremental"])]
    pub id: Option<String>,
    /// Start every array that is found; one from another machine gets its id added to its name
    #[arg(long)]
    pub scan: bool,
    /// Start the array of DEV if all its members are there; if it runs without DEV, add DEV back
    #[arg(long, value_name = "DEV")]
    pub incremental: Option<PathBuf>,
    /// Wait this long for absent members, then start degraded
    #[arg(long, value_name = "SECONDS", conflicts_with = "devices")]
    pub wait: Option<u32>,
    /// Write nothing at all to the members
    #[arg(long)]
    pub read_only: bool,
    /// Start although some data may be wrong, or restore overwritten headers; examine says why
    #[arg(long, conflicts_with_all = ["scan", "incremental"])]
    pub force: bool,
    /// The role of each DEV in turn, if their headers are gone and parity cannot tell
    #[arg(long, value_name = "N,N,…", value_delimiter = ',', requires = "devices")]
    pub roles: Vec<u8>,
}

#[derive(Args)]
pub struct Reshape {
    /// The array
    #[arg(value_parser = array_name)]
    pub name: String,
    /// Disks to take in
    #[arg(long, value_name = "DEV", num_args = 1..)]
    pub add: Vec<PathBuf>,
    /// Members to give up
    #[arg(long, value_name = "DEV", num_args = 1..)]
    pub remove: Vec<PathBuf>,
    #[command(flatten)]
    pub code: CodeOptions,
    /// The new capacity; needed if it is less than now
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// How to get there
    ///
    /// append: add new stripes beside the old, which moves least and keeps writes fast, but gains a
    /// little less space. minimal (the default): all the space, moving as little as possible.
    /// restripe: rewrite everything into full-width stripes. On a terminal, --add asks which.
    #[arg(long, value_parser = keyword::<Strategy>())]
    pub strategy: Option<Strategy>,
    /// Take back the reshape under way: its data moves back, and added disks are let go
    #[arg(long, conflicts_with_all = ["add", "remove", "CodeOptions", "size", "strategy", "dry_run", "json", "force"])]
    pub cancel: bool,
    /// Show what each strategy costs, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Print the plan as JSON
    #[arg(long)]
    pub json: bool,
    /// Do not ask; without a terminal, a shrink needs this
    #[arg(short, long)]
    pub yes: bool,
    /// Overwrite filesystems, partition tables and other arrays' metadata on the added disks
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
#[command(group(
    ArgGroup::new("settings").required(true).multiple(true).args(["consistency", "rebuild_reads", "checksums", "write_cache", "deadline"])
))]
pub struct Set {
    /// The array
    #[arg(value_parser = array_name)]
    pub name: String,
    /// How a crash is kept from corrupting parity
    #[arg(long, value_parser = keyword::<Consistency>())]
    pub consistency: Option<Consistency>,
    /// What a rebuild reads: the fewest cells, or whole strips, which suits spinning disks
    #[arg(long, value_parser = keyword::<RebuildReads>())]
    pub rebuild_reads: Option<RebuildReads>,
    /// Whether each page has a checksum that every read verifies. A scrub adds them
    #[arg(long, value_parser = ["on", "off"])]
    pub checksums: Option<String>,
    /// Whether a write may end once it is in memory, as on a disk with a cache. Flushes work either way
    #[arg(long, value_parser = ["on", "off"])]
    pub write_cache: Option<String>,
    /// How long a member may leave a request unanswered before it is evicted: 60 unless set
    #[arg(long, value_name = "SECONDS|off", value_parser = deadline)]
    pub deadline: Option<String>,
}

/// The word becomes part of a message, so it must be just one.
fn deadline(word: &str) -> Result<String, &'static str> {
    let is_valid = word == "off" || word.parse::<u32>().is_ok();
    is_valid.then(|| word.into()).ok_or("give a number of seconds, or off")
}

#[derive(Args)]
pub struct Monitor {
    /// Run as PROGRAM EVENT ARRAY [DEVICE] on each change, never through a shell
    ///
    /// RAIDTOOL_MESSAGE holds the logged line. A hook that takes more than a minute is killed.
    #[arg(long, value_name = "PROGRAM", env = "RAIDTOOL_HOOK")]
    #[arg(value_hint = ValueHint::ExecutablePath)]
    pub hook: Option<String>,
    /// Keep Prometheus text metrics in FILE
    #[arg(long, value_name = "FILE", env = "RAIDTOOL_METRICS", value_hint = ValueHint::FilePath)]
    pub metrics: Option<String>,
    /// Where warnings are mailed if the machine has sendmail, or none
    #[arg(long, value_name = "ADDRESS", env = "RAIDTOOL_MAIL", default_value = "root")]
    pub mail: String,
    /// Send a test event by mail and to the hook, and exit
    #[arg(long, conflicts_with = "once")]
    pub test: bool,
    /// Report the present state and exit
    #[arg(long)]
    pub once: bool,
}

#[derive(Args)]
pub struct Extract {
    /// The members: devices or image files
    #[arg(value_name = "DEV_OR_IMAGE", required = true)]
    pub members: Vec<PathBuf>,
    /// Where the contents go: a file, which is made sparse, a device, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// Overwrite FILE, and go on with a warning where some data may be wrong
    #[arg(long)]
    pub force: bool,
    /// The role of each member in turn, if their headers are gone and parity cannot tell
    #[arg(long, value_name = "N,N,…", value_delimiter = ',')]
    pub roles: Vec<u8>,
}

fn keyword<T: Keyword + Send + Sync>() -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(T::ALL.iter().map(|(_, word)| word))
        .try_map(|word| T::from_word(&word))
}

fn array_name(word: &str) -> Result<String, Infallible> {
    Ok(word.strip_prefix("/dev/mapper/").unwrap_or(word).into())
}

fn id_digits(word: &str) -> Result<String, String> {
    let is_sound =
        (SHORT_ID_DIGITS..=32).contains(&word.len()) && word.chars().all(|c| c.is_ascii_hexdigit());
    let complaint = || format!("give {SHORT_ID_DIGITS} to 32 hexadecimal digits");
    is_sound.then(|| word.to_ascii_lowercase()).ok_or_else(complaint)
}

/// A limit on background jobs.
#[derive(Clone, Copy)]
pub enum Rate {
    Auto,
    Fixed { bytes: u64, has_unit: bool },
}

fn rate(word: &str) -> ecraid_engine::error::Result<Rate> {
    let amount = word.trim_end_matches("/s");
    let has_unit = !amount.ends_with(|last: char| last.is_ascii_digit());
    match word {
        "auto" => Ok(Rate::Auto),
        _ => Ok(Rate::Fixed { bytes: parse_size(amount)?, has_unit }),
    }
}
