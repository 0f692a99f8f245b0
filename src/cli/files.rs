//! Keeps every command from writing a report over one of its own inputs.

use crate::text::{self, TextError};
use clap::ArgMatches;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The options that name a file to write. Any other value may name an input.
const OUTPUTS: [&str; 10] = [
    "dot",
    "dump_dtb",
    "html",
    "junit",
    "patch",
    "sarif",
    "save",
    "signature",
    "trace",
    "write_elf",
];

/// `matches` are those of one command, which has not yet changed its directory.
pub fn protect_inputs(matches: &ArgMatches) -> Result<(), TextError> {
    let values = |id: &str| matches.try_get_raw(id).ok().flatten().into_iter().flatten();
    let directory = values("directory").next().map_or(Path::new(""), Path::new);
    let outputs = OUTPUTS.into_iter().flat_map(values);
    let outputs: Vec<PathBuf> = outputs.map(|it| directory.join(it)).collect();
    if outputs.is_empty() {
        return Ok(());
    }
    let ids = matches.ids().map(clap::Id::as_str);
    let words = ids.filter(|id| !OUTPUTS.contains(id)).flat_map(values);
    let inputs: Vec<PathBuf> = (words.flat_map(possible_paths).map(|it| directory.join(it)))
        .chain(["/dev/stdin".into()])
        .collect();
    (outputs.iter()).try_for_each(|output| text::refuse_overwriting(output, &inputs))?;
    text::refuse_sharing(&outputs)
}

/// The word itself, and the file in `FILE@ADDRESS` or `--option=FILE`.
fn possible_paths(word: &OsStr) -> impl Iterator<Item = &OsStr> {
    let parts = word.as_bytes().split(|byte| b"@=,".contains(byte));
    parts.map(OsStr::from_bytes).chain([word])
}
